import threading
from datetime import timedelta
from decimal import Decimal
from io import StringIO
from uuid import uuid4

import langsmith
import pytest
from django.core.management import CommandError, call_command
from django.db.models import Sum
from django.utils import timezone

from jobs.models import Job, Span
from observability.langsmith import queries
from observability.langsmith.api import Api
from observability.langsmith.backfill import compare_due
from observability.langsmith.management.commands import backfill_trace_summaries
from observability.langsmith.models import Comparison, Trace
from observability.ledger.models import Entry
from observability.ledger.sums import total
from observability.models import JobTraceSummary
from tests.fakes.langsmith import API_KEY
from tests.support.factories import JobFactory

NOTHING = "0 jobs: 0 updated, 0 unchanged, 0 still arriving, 0 failed."
ONE_UPDATED = "1 job: 1 updated, 0 unchanged, 0 still arriving, 0 failed."
ONE_UNCHANGED = "1 job: 0 updated, 1 unchanged, 0 still arriving, 0 failed."
ONE_ARRIVING = "1 job: 0 updated, 0 unchanged, 1 still arriving, 0 failed."


def backfill(*arguments):
    """Its last line."""
    output = StringIO()
    call_command("backfill_trace_summaries", *map(str, arguments), stdout=output)
    return output.getvalue().splitlines()[-1]


def summary(job):
    return JobTraceSummary.objects.values().get(job=job) | {"fetched_at": None}


def cost(job):
    """The one figure that the job, its records and its summary must all agree on."""
    job.refresh_from_db()
    figures = summary(job)
    assert job.running_cost_usd == job.spans.aggregate(sum=Sum("cost_usd", default=0))["sum"]
    assert figures["total_cost_usd"] == round(job.running_cost_usd, 6)
    by_agent = sum(agent["cost_usd"] for agent in figures["agent_stats"])
    assert by_agent == pytest.approx(float(figures["total_cost_usd"]))
    return job.running_cost_usd


def test_a_missing_summary_is_written_once(run):
    job, _ = run("steps"), run("echo")
    before = summary(job)
    JobTraceSummary.objects.filter(job=job).delete()

    assert (backfill(), summary(job), backfill()) == (ONE_UPDATED, before, NOTHING)


def test_a_call_is_priced_once_its_model_has_a_price(run, openai_server, settings):
    job = run("calls", {"model": "house-model", "calls": 2})
    assert (backfill(), cost(job)) == (NOTHING, 0)
    settings.AGENTOPS_PRICES = {"house-model": {"input": 1000, "output": 1000}}

    assert backfill("--dry-run") == f"{ONE_UPDATED} Dry run: nothing was stored."
    assert (cost(job), total(Entry.objects.all()).cost_usd) == (0, 0)
    assert (backfill(), backfill()) == (ONE_UPDATED, NOTHING)
    assert cost(job) == Decimal(summary(job)["total_tokens"]) / 1000 > 0
    assert (summary(job)["unpriced_calls"], total(Entry.objects.all()).cost_usd) == (0, cost(job))


def test_flags_choose_the_jobs_and_batches_miss_none(db, monkeypatch):
    monkeypatch.setattr(backfill_trace_summaries, "BATCH_SIZE", 2)
    week_ago = timezone.now() - timedelta(days=7)
    old = JobFactory.create_batch(5, completed=True, finished_at=week_ago)
    JobFactory(completed=True)
    JobFactory()

    assert backfill("--since", "2d") == ONE_UPDATED
    assert backfill("--job", old[0].pk) == ONE_UPDATED
    assert backfill("--limit", 1, "--since", f"{week_ago:%F}") == ONE_UPDATED
    assert backfill().startswith("3 jobs: 3 updated")
    assert backfill("--force").startswith("6 jobs: 0 updated, 6 unchanged")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--since", "lately"], "not like 2026-12-01"),
        (["--limit", "0"], "not a whole number"),
        (["--job", uuid4()], "No finished job has the id"),
        (["--source", "langsmith"], "Set LANGSMITH_API_KEY"),
    ],
    ids=["since", "limit", "job", "source"],
)
def test_bad_arguments_name_their_cause(db, arguments, cause):
    with pytest.raises(CommandError, match=cause):
        backfill(*arguments)


def test_a_summary_whose_records_are_gone_is_kept(run):
    job = run("steps")
    before = summary(job)
    job.spans.all().delete()

    assert (backfill("--force"), summary(job)) == (ONE_UNCHANGED, before)


@pytest.mark.parametrize("is_old", [False, True], ids=["today's route", "the older route"])
def test_the_summary_from_langsmith_equals_the_local_one(server, traced, is_old):
    server.is_old, server.largest_page = is_old, 4
    job = traced("team")
    local, local_cost = summary(job), cost(job)
    assert (backfill(), backfill()) == (ONE_UNCHANGED, NOTHING)

    Span.objects.all().delete()
    JobTraceSummary.objects.all().delete()
    Job.objects.update(running_cost_usd=0)

    assert backfill("--source", "langsmith") == ONE_UPDATED
    assert (summary(job), cost(job)) == (local, local_cost)
    assert set(job.spans.values_list("source", flat=True)) == {"langsmith"}


def test_an_agent_in_another_service_joins_the_trace_and_its_cost_is_taken_in(
    server, traced, tree, loopback, monkeypatch
):
    monkeypatch.setenv("OTHER_SERVICE_URL", loopback.url)
    job = traced("delegates")
    headers = {name.lower(): value for name, value in loopback.requests[0].headers.items()}
    usage = {"input_tokens": 100, "output_tokens": 20, "total_tokens": 120, "total_cost": 0.25}
    client = langsmith.Client(server.url, api_key=API_KEY)
    ask = langsmith.traceable(lambda: {"usage_metadata": usage}, name="ask", run_type="llm")
    agent = langsmith.traceable(lambda: ask(), name="their agent")
    with langsmith.tracing_context(enabled=True, client=client):
        agent(langsmith_extra={"parent": headers})
    client.flush(timeout=20)
    client.close()

    assert tree(job)[-1] == "delegates/outer/delegate/their agent/ask"
    assert (backfill(), cost(job)) == (ONE_UPDATED, Decimal("0.25"))
    call = job.spans.get(source="langsmith")
    assert (call.agent, call.parent_id) == ("outer", job.spans.get(name="delegate").pk)
    assert (backfill("--force"), cost(job)) == (ONE_UNCHANGED, Decimal("0.25"))


def test_a_job_that_is_not_traced_passes_on_no_headers(traced, settings, loopback, monkeypatch):
    monkeypatch.setenv("OTHER_SERVICE_URL", loopback.url)
    settings.LANGSMITH_TRACING_SAMPLING_RATE = 0
    traced("delegates")

    assert {"langsmith-trace", "baggage"}.isdisjoint(loopback.requests[0].headers)


def test_no_roll_up_is_counted_twice(server, traced, spend):
    job = traced("echo")
    chain = server.add_run(server.project("agentops"), metadata={"job_id": str(job.pk)})
    wrapper = spend(job, None, parent=chain)
    spend(job, 0.5, parent=wrapper)
    spend(job, 0.25, parent=chain)
    spend(JobFactory(), 7)
    backfill()

    assert (cost(job), summary(job)["total_tokens"]) == (Decimal("0.75"), 240)
    assert summary(job)["agent_stats"][-1]["agent_name"] == "(another service)"


def test_a_call_that_langsmith_has_no_price_for_gets_ours_or_stays_unpriced(
    traced, spend, settings
):
    settings.AGENTOPS_LANGSMITH_OTHER_PROJECTS = ["theirs"]
    job = traced("echo")
    spend(job, None, model="gpt-4o", project="theirs")
    spend(job, None)
    backfill()

    assert (cost(job), summary(job)["unpriced_calls"]) == (Decimal("0.00045"), 1)


def test_a_trace_that_is_still_arriving_is_left_for_the_next_run(server, run, deliver, spend):
    job = run("echo")
    assert backfill() == ONE_ARRIVING
    deliver()
    server.unseen.add(str(job.spans.get().pk))
    assert backfill() == ONE_ARRIVING
    server.unseen.clear()
    call = spend(job, 0.5, end_time=None)
    assert (backfill(), cost(job)) == (ONE_ARRIVING, 0)

    call["end_time"] = call["start_time"]

    assert (backfill(), cost(job)) == (ONE_UPDATED, Decimal("0.5"))


def test_a_run_that_never_ends_is_waited_for_one_day(traced, spend):
    job = traced("echo")
    spend(job, 0.5, end_time=None)
    Trace.objects.update(sent_at=timezone.now() - timedelta(hours=25))

    assert (backfill(), backfill()) == (ONE_UPDATED, NOTHING)


def test_the_local_source_and_a_dry_run_leave_the_comparison_for_later(server, traced, spend):
    job = traced("echo")
    spend(job, 0.5)
    asked = len(server.requests)

    assert backfill("--source", "local", "--force") == ONE_UNCHANGED
    assert len(server.requests) == asked
    assert (backfill("--dry-run").startswith(ONE_UPDATED), cost(job)) == (True, 0)
    assert backfill() == ONE_UPDATED


def test_one_bad_job_fails_the_command_but_not_the_others(traced, spend, capsys):
    first, bad, last = (traced("echo") for _ in range(3))
    spend(first, 0.5), spend(bad, 1e30), spend(last, 0.5)

    with pytest.raises(CommandError, match="1 failed"):
        backfill()

    assert [cost(job) for job in (first, bad, last)] == [Decimal("0.5"), 0, Decimal("0.5")]
    assert str(bad.pk) in capsys.readouterr().err


def test_with_langsmith_away_the_local_work_is_still_done(server, traced):
    jobs = [traced("echo") for _ in range(5)]
    JobTraceSummary.objects.all().delete()
    server.requests.clear()
    server.fail(503, times=None)

    with pytest.raises(CommandError, match="5 failed"):
        backfill()

    assert (JobTraceSummary.objects.count(), len(server.requests)) == (len(jobs), 3)


def test_a_stopped_run_keeps_its_work_and_the_next_one_goes_on(traced, monkeypatch):
    traced("echo"), traced("echo")
    read_page = queries.RunReader.read_page

    def stop_at_the_second(*args):
        if Comparison.objects.exists():
            raise KeyboardInterrupt
        return read_page(*args)

    with monkeypatch.context() as patch, pytest.raises(CommandError, match="Stopped") as stop:
        patch.setattr(queries.RunReader, "read_page", stop_at_the_second)
        backfill()

    assert (stop.value.returncode, backfill()) == (130, ONE_UNCHANGED)


class Waits(threading.Event):
    """Notes each wait, and lets no time pass."""

    def __init__(self):
        super().__init__()
        self.seconds = []

    def wait(self, timeout=None):
        self.seconds.append(timeout)


def test_queries_keep_to_the_rate_limit_and_wait_as_long_as_a_429_asks(server, settings):
    settings.AGENTOPS_LANGSMITH_QUERIES_PER_10_SECONDS = 3
    query, waits = queries.Query([str(uuid4())], ["id"], timezone.now()), Waits()
    server.fail(429, retry_after=42)

    with Api() as api:
        reader = queries.RunReader(api, waits)
        reader.read_page(query), reader.read_page(query)
        assert waits.seconds == [42]
        reader.read_page(query)

    assert len(server.requests) == 4
    assert 0 < waits.seconds[1] <= 10


def test_a_setting_compares_each_job_shortly_after_it_ends(server, traced, spend, settings):
    settings.AGENTOPS_LANGSMITH_COMPARE_AFTER_SECONDS = 60
    job, late = traced("echo"), traced("echo")
    spend(job, 0.5), spend(late, 0.5, end_time=None)
    compare_due()
    assert cost(job) == 0

    Trace.objects.update(compare_at=timezone.now())
    compare_due()

    assert (cost(job), cost(late)) == (Decimal("0.5"), 0)
    assert Trace.objects.get(compare_at__gt=timezone.now()).job == late
