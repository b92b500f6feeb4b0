import math
from datetime import timedelta
from decimal import Decimal

import pytest
from django.utils import timezone
from hypothesis import given
from hypothesis import strategies as st

from jobs.models import Job, Purpose, SpanKind
from observability.dashboard import rollups
from observability.dashboard.figures import Figures
from observability.dashboard.models import Grain, StaleHour
from observability.dashboard.overview import PERIODS, overview
from observability.dashboard.rollups import mark_for_rerolling, roll_up
from observability.summaries import compute_summary
from tests.support.factories import JobFactory, SpanFactory


@pytest.fixture
def finished(member):
    def make(minutes_ago, cost="0.01", **fields):
        at = timezone.now() - timedelta(minutes=minutes_ago)
        job = JobFactory(completed=True, owner=member, finished_at=at, **fields)
        SpanFactory(job=job, kind=SpanKind.MODEL, model="gpt-4o", cost_usd=Decimal(cost))
        compute_summary(job).save()
        return job

    return make


def this_week():
    """The hourly and the daily roll-ups must agree."""
    total = overview(PERIODS["7d"])["total"]
    hours = rollups.read(Grain.HOUR, PERIODS["7d"].starts()[0])
    assert Figures.sum(hours.buckets.values()) == total
    return total


@pytest.mark.parametrize("batch", [1, 100])
def test_figures_are_the_same_before_and_after_rolling_up(finished, monkeypatch, batch):
    monkeypatch.setattr(rollups, "BATCH_SIZE", batch)
    for minutes in (0, 1, 2, 70, 1500, 3000):
        finished(minutes)
    finished(5, cost="0.000007", status="failed", graph="other")
    finished(5, purpose=Purpose.EVAL)
    finished(5, purpose=Purpose.EXAMPLE)
    finished(20_000)
    Job.objects.filter(finished_at__gt=(at := finished(3).finished_at)).update(finished_at=at)
    finished(0)
    live = this_week()

    roll_up()
    roll_up()

    assert this_week() == live
    assert (live.statuses, live.cost_usd) == ({"completed": 8, "failed": 1}, Decimal("0.080007"))
    assert live.microdollars_by_model == {"gpt-4o": 80_007}
    assert overview(PERIODS["7d"], "other")["total"].jobs == 1


def test_rolled_up_jobs_are_not_read_again_and_new_ones_are_added(finished):
    finished(2)
    roll_up()
    Job.objects.all().delete()
    finished(0.1)

    assert this_week().jobs == 2


def test_a_recomputed_summary_is_counted_anew_once_it_is_marked(finished):
    job = finished(3000)
    finished(3000)
    roll_up()
    job.spans.update(cost_usd=Decimal("0.5"))
    compute_summary(job).save()

    mark_for_rerolling(jobs=[job, job])
    roll_up()

    assert (this_week().jobs, this_week().cost_usd) == (2, Decimal("0.51"))
    assert not StaleHour.objects.exists()


def test_a_job_that_is_committed_late_is_counted_when_its_hour_settles(finished, monkeypatch):
    early = finished(1)
    roll_up()
    Job.objects.filter(pk=finished(0).pk).update(finished_at=early.finished_at)
    assert this_week().jobs == 1

    later = timezone.now() + timedelta(minutes=75)
    monkeypatch.setattr(timezone, "now", lambda: later)
    roll_up()

    assert this_week().jobs == 2


def test_the_dashboard_says_when_the_scheduler_is_behind(finished, reviewer_client, monkeypatch):
    monkeypatch.setattr(rollups, "LONGEST_TAIL", 2)
    for _ in range(3):
        finished(5)

    assert "yet to count" in reviewer_client.get("/admin/").text
    roll_up()
    assert "yet to count" not in reviewer_client.get("/admin/").text


@given(st.lists(st.floats(0.001, 100_000), min_size=1), st.sampled_from([0.5, 0.95]))
def test_a_percentile_is_within_two_and_a_half_percent(durations, share):
    figures = Figures()
    for seconds in durations:
        figures.add_duration(seconds)

    exact = sorted(durations)[math.ceil(share * len(durations)) - 1]
    stored = Figures.from_json(figures.to_json())
    assert stored.percentile(share) == pytest.approx(exact, rel=0.025)
