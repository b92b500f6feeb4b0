"""Each call costs $0.0075: 1,000 tokens in and 500 out of gpt-4o."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from django.db import connection, transaction
from django.urls import reverse
from django.utils import timezone

from jobs.costs import tallies
from jobs.costs.caps import accounts_of, check_caps
from jobs.costs.models import DailyTotal, ModelPrice, SpendingCap
from jobs.errors import LimitReached
from jobs.lib.db import released_connection
from jobs.models import Job, Thread, Worker
from jobs.runtime.inline import run_here
from jobs.services.control import cancel_job
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.submission import submit_job
from observability.backfill import refresh_summary
from tests.fakes.openai import Reply
from tests.fakes.providers import Answer
from tests.jobs.costs import clients
from tests.support.factories import JobFactory
from tests.support.fixtures_workers import PATIENCE, wait_for_job
from tests.support.graphs import MANIFEST
from tests.support.waiting import wait_until


def cap(scope="graph", period="day", limit="1", **fields):
    return SpendingCap.objects.create(
        scope=scope, period=period, limit_usd=Decimal(limit), **fields
    )


def spent(dollars, **fields):
    return JobFactory(running_cost_usd=Decimal(dollars), **fields)


def is_refused(**fields):
    try:
        check_caps(Job(**{"graph": "any"} | fields))
    except LimitReached:
        return True
    return False


def test_each_subject_has_a_cap_of_its_own(member, admin_user):
    first, second = (Thread.objects.create(owner=member) for _ in range(2))
    subjects = {
        "user": ({"owner": member}, {"owner": admin_user}),
        "app_user": ({"app_user": "ann"}, {"app_user": "bob"}),
        "graph": ({"graph": "one"}, {"graph": "two"}),
        "thread": ({"thread": first}, {"thread": second}),
        "metadata": ({"metadata": {"customer": 42}}, {"metadata": {"customer": 43}}),
    }
    for scope, (spender, other) in subjects.items():
        made = cap(scope, metadata_key="customer" if scope == "metadata" else "")
        spent("0.6", **spender, status="completed")
        assert not is_refused(**spender)

        spent("0.4", **spender, status="completed")

        assert (is_refused(**spender), is_refused(**other)) == (True, False), scope
        made.delete()


def test_a_number_and_its_text_are_one_customer(db):
    cap("metadata", metadata_key="customer")
    spent("1", metadata={"customer": 42})

    assert is_refused(metadata={"customer": "42"})
    assert not is_refused(metadata={})


def test_a_cap_for_one_subject_replaces_the_general_one(db):
    cap(limit="1")
    cap(limit="5", subject="big")
    spent("2", graph="big")
    spent("2", graph="small")

    assert (is_refused(graph="big"), is_refused(graph="small")) == (False, True)


@pytest.mark.parametrize(
    ("period", "at", "resets"),
    [("day", (2028, 2, 28, 23), (2028, 2, 29)), ("month", (2027, 12, 31, 23), (2028, 1, 1))],
)
def test_a_cap_resets_with_its_period(db, period, at, resets):
    at, resets = datetime(*at, tzinfo=UTC), datetime(*resets, tzinfo=UTC)
    cap(period=period)
    job = spent("1", graph="any", created_at=at)

    assert accounts_of(job)[0].resets_at == resets
    assert is_refused(created_at=resets - timedelta(seconds=1))
    assert not is_refused(created_at=resets)


def test_deleting_a_job_frees_nothing(db):
    cap()

    spent("1", graph="any").delete()

    assert is_refused()


@pytest.mark.parametrize("seed", range(3))
def test_the_totals_agree_with_the_jobs_whenever_they_are_counted_or_deleted(db, monkeypatch, seed):
    monkeypatch.setattr(tallies, "BATCH_SIZE", 2)
    monkeypatch.setattr(tallies, "COMMIT_LAG", timedelta())
    draw, now, made, kept = random.Random(seed), timezone.now(), [], []
    cap(period="month")
    cap("metadata", metadata_key="customer")

    for _ in range(25):
        step = draw.choice(["submit", "submit", "finish", "finish", "count", "delete"])
        if step == "submit" or not kept:
            job = spent(
                str(draw.randint(1, 99)),
                graph=draw.choice("ab"),
                metadata={"customer": draw.choice([7, "7", "acme"])},
                created_at=now - timedelta(days=draw.choice([0, 0, 1, 35])),
            )
            made.append(job)
            kept.append(job.pk)
        elif step == "finish":
            some = Job.objects.filter(pk__in=draw.choices(kept, k=3), finished_at=None)
            some.update(status="completed", finished_at=timezone.now())
        elif step == "count":
            tallies.count_finished_jobs()
        else:
            Job.objects.get(pk=kept.pop(draw.randrange(len(kept)))).delete()

        for account in accounts_of(draw.choice(made)):
            assert account.spending().usd == sum(
                job.running_cost_usd
                for job in made
                if account.name in (job.graph, str(job.metadata["customer"]))
                and account.starts_at <= job.created_at < account.resets_at
            )


def test_a_job_that_is_counted_is_not_read_again(db):
    cap()
    spent("1", graph="any", status="completed", finished_at=timezone.now() - timedelta(minutes=1))

    tallies.count_finished_jobs()
    Job.objects.update(running_cost_usd=0)

    assert is_refused()


def test_a_job_counts_though_the_process_that_ended_it_froze_before_the_commit(
    transactional_db, monkeypatch
):
    monkeypatch.setattr(tallies, "COMMIT_LAG", timedelta())
    cap()
    job = spent("1", graph="any", status="waiting", started_at=timezone.now())

    @released_connection()
    def go_on_meanwhile():
        spent("0", status="completed", finished_at=timezone.now())
        tallies.count_finished_jobs()

    with ThreadPoolExecutor(1) as others, transaction.atomic():
        cancel_job(job_id=job.pk, caller=SYSTEM)
        others.submit(go_on_meanwhile).result()

    assert is_refused()
    tallies.count_finished_jobs()
    assert DailyTotal.objects.get().usd == 1


def test_a_price_that_is_added_later_counts_under_a_cap(run_step, provider, member, monkeypatch):
    monkeypatch.setattr(tallies, "COMMIT_LAG", timedelta())
    job = run_step(clients.invoke(clients.ollama(provider.url)))
    cap("user", limit="0.0075")
    tallies.count_finished_jobs()
    assert not is_refused(owner=member)

    ModelPrice.objects.create(model="llama3.3", input="2.5", output=10)
    refresh_summary(job_id=job.pk)

    assert is_refused(owner=member)


def test_the_refusal_names_the_cap_and_when_it_resets(api, member, graphs):
    cap("user")
    spent("1", owner=member)

    response = api.post("/jobs", {"graph": "echo", "input": {}}, format="json")

    assert response.status_code == 429
    assert (
        "$1.00 has been spent of the daily cap of $1.00 for user member, which resets on "
        f"{timezone.now() + timedelta(days=1):%Y-%m-%d} at 00:00 UTC."
    ) in response.text


def run_side_by_side(count, member, budget):
    def work(job):
        try:
            return run_here(job.pk)
        finally:
            connection.close()

    options = {"graph": "step", "input": {}, "max_cost_usd": Decimal(budget)}
    jobs = [submit_job(caller=Caller(member), **options, deliver=False) for _ in range(count)]
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, jobs))


def test_jobs_that_run_side_by_side_stay_within_a_cap_together(
    run_step, provider, member, monkeypatch
):
    provider.responder = lambda body: Answer(10, 750)
    run_step(clients.invoke(clients.openai(provider.url)))
    cap("user", limit="0.035")

    jobs = run_side_by_side(5, member, "0.20")

    assert sorted(job.error_code for job in jobs) == [""] * 3 + ["budget_exceeded"] * 2
    assert all("daily cap of $0.035" in job.error_message for job in jobs if job.error_code)
    assert sum(job.running_cost_usd for job in Job.objects.all()) <= Decimal("0.035")
    assert is_refused(owner=member)
    monkeypatch.setattr(tallies, "COMMIT_LAG", timedelta())
    tallies.count_finished_jobs()
    assert DailyTotal.objects.exists()
    assert is_refused(owner=member)


def test_a_cap_holds_across_worker_processes(stack, settings, openai_server, member):
    settings.AGENTOPS_GRAPHS = MANIFEST
    openai_server.responder = lambda body: Reply(input_tokens=4, output_tokens=500, delay=0.3)
    cap("metadata", metadata_key="customer", limit="0.028")
    env = {"AGENTOPS_GRAPHS": MANIFEST, **openai_server.env}
    for _ in range(2):
        stack.worker("--slots", "2", env=env)
    # It queues a job again that a worker passed over, as enough were waiting for the same cap.
    stack.scheduler(env=env)
    wait_until(lambda: Worker.objects.count() == 2, timeout=PATIENCE)

    options = {"graph": "calls", "input": {"calls": 2}, "metadata": {"customer": "acme"}}
    with transaction.atomic():
        submitted = [submit_job(caller=Caller(member), **options) for _ in range(6)]

    jobs = [wait_for_job(job.pk, finished_at__isnull=False) for job in submitted]
    assert sorted(job.error_code for job in jobs) == [""] * 2 + ["budget_exceeded"] * 4
    assert Decimal("0.027") < sum(job.running_cost_usd for job in jobs) <= Decimal("0.028")


def test_jobs_whose_budgets_fit_under_a_cap_do_not_wait(run_step, provider, member):
    run_step(clients.invoke(clients.openai(provider.url)))
    provider.script(*[Answer(barrier=threading.Barrier(3))] * 3)
    cap("user")

    assert [job.status for job in run_side_by_side(3, member, "0.20")] == ["completed"] * 3


def test_estimates_count_under_a_cap(run_step, provider, member):
    provider.script(Answer(text="word " * 1000, usage=None))
    run_step(clients.invoke(clients.openai(provider.url)))

    cap("user", limit="0.01")

    assert is_refused(owner=member)
    Job.objects.get().delete()
    assert is_refused(owner=member)


def test_a_cap_with_history_can_be_deleted_in_the_console(admin_client):
    made = cap()
    spent("1").delete()

    admin_client.post(reverse("admin:costs_spendingcap_delete", args=[made.pk]), {"post": "yes"})

    tallies.count_finished_jobs()
    assert not (SpendingCap.objects.exists() or DailyTotal.objects.exists())
