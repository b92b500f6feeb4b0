import pytest
from django.conf import settings as current
from django.db import connection
from prometheus_client import REGISTRY

from jobs.lib.prepared import prepared
from jobs.models import Job
from tests.support.factories import JobFactory, UserFactory

pytestmark = pytest.mark.django_db


def jobs_of(owner_id, graph):
    return Job.objects.filter(graph=graph, owner=owner_id).exclude(guidance__contains="it's 5%")


@pytest.mark.parametrize("graph", ["a", "'; --", "$1 %s", "日本"])
def test_it_gives_what_the_queryset_gives_for_any_values(graph):
    owner = UserFactory()
    JobFactory(owner=owner, graph=graph, tags=["x"], metadata={"k": [1]}, output={"$pieces": 1})
    JobFactory(owner=owner, graph=graph, guidance="it's 5% off")
    JobFactory(owner=None, graph=graph)
    rows = prepared(jobs_of)

    def fields(jobs):
        return [vars(job) | {"_state": job._state.db} for job in jobs]

    for owner_id, count in ((owner.pk, 1), (None, 1), (owner.pk + 2**40, 0)):
        assert len(rows(owner_id, graph)) == count
        assert fields(rows(owner_id, graph)) == fields(jobs_of(owner_id, graph))
    assert rows(owner.pk, "another") == []


def test_the_query_is_built_and_prepared_once_and_reads_anew_each_time():
    built = []

    @prepared
    def graphs(tag):
        built.append(tag)
        return Job.objects.filter(tags__contains=[tag]).values_list("graph", flat=True)

    assert graphs("x") == []
    JobFactory(graph="one", tags=["x"])
    assert graphs("x") == ["one"]

    with connection.cursor() as cursor:
        cursor.execute("SELECT statement FROM pg_prepared_statements")
        assert len(built) == sum('"tags" @>' in text for (text,) in cursor) == 1


def test_a_changed_setting_builds_it_again(settings):
    JobFactory(timeout_seconds=7)
    rows = prepared(lambda: Job.objects.filter(timeout_seconds=current.AGENTOPS_STEP_LIMIT))
    assert not rows()

    settings.AGENTOPS_STEP_LIMIT = 7

    assert rows()


def test_it_counts_in_the_metrics_as_any_query_does():
    def executed():
        labels = {"alias": "default", "vendor": "postgresql"}
        return REGISTRY.get_sample_value("django_db_execute_total", labels)

    rows = prepared(Job.objects.all)
    rows()
    before = executed()

    rows()

    assert executed() == before + 1
