from copy import copy
from decimal import Decimal
from uuid import uuid4

import pytest
from django.conf import settings as current
from django.db import connection
from django.utils import timezone
from prometheus_client import REGISTRY

from jobs.lib.prepared import insert_prepared, prepared, update_prepared
from jobs.models import Event, Job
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


def stored(job):
    return Job.objects.filter(pk=job.pk).values().get() | {"id": None}


@pytest.mark.parametrize("text", ["", "'; --", "$1 %s", "日本", "x" * 101])
def test_its_writes_store_what_save_stores(text):
    values = {
        "owner": UserFactory(),
        "tags": [text],
        "output": {"$pieces": text},
        "default_answer": text or None,
        "guidance": text,
        "running_cost_usd": Decimal("0.000000000001"),
        "queued_at": timezone.now(),
    }
    saved = JobFactory(**values)
    inserted, updated = copy(saved), copy(saved)
    inserted.pk, updated.pk = uuid4(), uuid4()
    vars(updated).update(owner_id=None, tags=[], output=1, default_answer=1, guidance="before")

    insert_prepared(inserted)
    insert_prepared(updated)
    assert stored(updated) != stored(saved)
    update_prepared(updated, **values)

    assert stored(inserted) == stored(updated) == stored(saved)
    assert updated.guidance == text


def test_an_insert_leaves_a_default_of_the_databases_to_it():
    insert_prepared(Event(job=JobFactory(), kind="status", data={}))

    assert Event.objects.get().created_at
