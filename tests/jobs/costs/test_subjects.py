"""Whom a job counts for: there is no way past a cap by how its subject is written."""

from datetime import timedelta
from decimal import Decimal
from importlib import import_module

import pytest
from django.apps import apps
from django.db import transaction
from django.utils import timezone
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jobs.costs import tallies
from jobs.costs.caps import check_caps
from jobs.costs.models import DailyTotal, SpendingCap, Tally
from jobs.costs.subjects import Kind, Subject
from jobs.errors import InvalidInput, LimitReached
from jobs.models import Job, Thread
from jobs.search.properties import Properties
from jobs.services.permissions import Caller
from jobs.services.threads import create_thread
from tests.jobs.costs.test_caps import cap, is_refused, spent

mending = import_module("jobs.costs.migrations.0005_mend_stored_caps")


@pytest.mark.parametrize(
    ("key", "metadata"),
    [
        ("customer", {"customer": ["acme"]}),
        ("customer", {"customer": ["other", ["acme"]]}),
        ("org.id", {"org": {"id": "acme"}}),
        ("org.id", {"org": [{"id": "other"}, {"id": "acme"}]}),
    ],
)
@pytest.mark.parametrize("only_for", ["", "acme"])
def test_a_value_in_a_list_or_under_a_nested_key_counts_and_is_refused(db, key, metadata, only_for):
    cap("metadata", metadata_key=key, subject=only_for)
    spent("0.5", metadata={key: "acme"})
    assert not is_refused(metadata=metadata)

    spent("0.5", metadata=metadata)

    assert is_refused(metadata=metadata)
    assert is_refused(metadata={key: "acme"})


def test_an_object_is_one_subject_and_null_is_none(db):
    cap("metadata", metadata_key="org")
    spent("1", metadata={"org": {"id": 1, "plan": "pro"}})
    spent("1", metadata={"org": None})

    assert is_refused(metadata={"org": {"plan": "pro", "id": 1}})
    assert not is_refused(metadata={"org": {"id": 2}})
    assert not is_refused(metadata={"org": None})


def test_a_list_of_very_many_customers_is_refused_at_once(db, django_assert_max_num_queries):
    cap("metadata", metadata_key="customer")

    with pytest.raises(InvalidInput, match="100 caps at most"), django_assert_max_num_queries(1):
        check_caps(Job(metadata={"customer": list(range(5000))}))


def test_a_customer_named_only_on_the_thread_counts_and_is_refused(turn, member):
    cap("metadata", metadata_key="customer")
    first, second = (
        create_thread(caller=Caller(member), metadata={"customer": "acme"})[0] for _ in range(2)
    )
    job = turn(first, "notes", input={"notes": []})
    Job.objects.filter(pk=job.pk).update(running_cost_usd=1)
    Thread.objects.filter(pk=first.pk).update(metadata={"customer": "other"})

    with pytest.raises(LimitReached, match="for customer acme"):
        turn(second, "notes", input={"notes": []})
    assert is_refused(metadata={"customer": "acme"})
    assert turn(first, "notes", input={"notes": []}).status == "completed"


leaves = st.sampled_from(["x", "7", 7, -0.5, 1e-7, True, "true", 'é"\\', "NaN", "{", "", None])
names = st.sampled_from(["a", "b", "a.b", "ab", ""])
values = st.recursive(
    leaves, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(names, inner, max_size=2)
)
metadatas = st.dictionaries(names, values, max_size=3)


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(rows=st.lists(st.tuples(metadatas, metadatas, st.booleans()), min_size=2, max_size=3))
def test_caps_sum_the_jobs_that_reports_group_under_a_value(db, member, rows):
    with transaction.atomic():
        jobs = []
        for number, (own, inherited, kept_a_copy) in enumerate(rows):
            thread = Thread.objects.create(metadata={} if kept_a_copy else inherited)
            copy = {"thread_metadata": inherited} if kept_a_copy else {}
            jobs.append(spent(str(2**number), owner=member, thread=thread, metadata=own, **copy))
        for key in ("a", "a.b"):
            groups = {job: Properties(job, []).groups.get(f"metadata.{key}", []) for job in jobs}
            for value in {each for found in groups.values() for each in found} - {"null"}:
                subject = Subject(Kind("metadata", key), value)
                expected = sum(job.running_cost_usd for job in jobs if value in groups[job])
                by_digest = tallies.spending_by_digest(subject.kind, tallies.EPOCH, None)
                assert tallies.spending_of(subject, tallies.EPOCH, None).usd == expected
                assert by_digest[subject.digest].usd == expected
        transaction.set_rollback(True)


def test_an_upgrade_mends_stored_caps_that_could_not_hold(member):
    thread = Thread.objects.create()
    cap("user", subject=member.username)
    cap("user", subject="renamed-before")
    cap("thread", subject=thread.pk.hex.upper())
    cap("metadata", metadata_key="metadata.tenant")
    spent("1", owner=member, thread=thread, metadata={"tenant": "acme"})

    mending.mend_caps(apps, None)

    member.username = "renamed"
    member.save()
    assert is_refused(owner=member)
    assert is_refused(thread=thread)
    assert is_refused(metadata={"tenant": "acme"})
    assert SpendingCap.objects.count() == 4


def test_an_upgrade_adds_the_spend_that_the_totals_missed_and_keeps_that_of_erased_jobs(db):
    cap("metadata", metadata_key="customer", limit="100")
    acme = Subject(Kind("metadata", "customer"), "acme")
    ended = {"status": "completed", "finished_at": timezone.now() - timedelta(seconds=1)}
    spent("1", metadata={"customer": "acme"}, **ended)
    spent("2", metadata={"customer": ["acme"]}, **ended)
    spent("4", thread=Thread.objects.create(metadata={"customer": "acme"}), **ended)
    # As 0fe0d89 left them: with the first job, and an erased one of $8.
    tally = Tally.objects.create(
        scope="metadata", metadata_key="customer", counted_until=timezone.now()
    )
    today = timezone.now().date()
    DailyTotal.objects.create(tally=tally, subject_digest=acme.digest, day=today, usd=Decimal(9))
    spent("16", metadata={"customer": ["acme"]})

    mending.count_missed_spend(apps, None)

    assert tallies.spending_of(acme, tallies.EPOCH, None).usd == 31
