"""Keeps production jobs' figures by hour and day, so that no page has to read the jobs.

The scheduler adds what has finished since the watermark. A reader adds the few jobs past it.
"""

import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from django.db import transaction
from django.db.models import Max, QuerySet, Subquery
from django.db.models.functions import Coalesce
from django.utils import timezone

from jobs.models import Job, Purpose
from jobs.states import JobStatus
from observability.dashboard.figures import Figures, microdollars
from observability.dashboard.models import Grain, Rollup, StaleHour, Watermark

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
BEGINNING = datetime(2000, 1, 1, tzinfo=UTC)
# A job's finishing time is taken a moment before it is committed.
COMMIT_LAG = timedelta(seconds=15)
# Each hour is counted once more this long after its end, for a commit that came later still.
SETTLE_AFTER = timedelta(minutes=10)
# The most jobs that a reader adds. There are more only while no scheduler is keeping up.
LONGEST_TAIL = 5000
BATCH_SIZE = 5000
SECONDS_PER_RUN = 3

# By start and graph.
Buckets = defaultdict[tuple[datetime, str], Figures]


@dataclass(frozen=True)
class Reading:
    buckets: Buckets
    is_complete: bool


def read(grain: Grain, start: datetime) -> Reading:
    watermark = Watermark.objects.values_list("rolled_until", flat=True)
    rolled_until = watermark.first() or BEGINNING
    buckets: Buckets = defaultdict(Figures)
    # The watermark again, in the rows' own query: a job must not be in both them and the tail.
    for row in Rollup.objects.filter(grain=grain, start__gte=start).annotate(
        until=Subquery(watermark)
    ):
        buckets[row.start, row.graph], rolled_until = Figures.from_json(row.figures), row.until
    tail = _finished_since(max(rolled_until, start)).order_by("-finished_at")[:LONGEST_TAIL]
    return Reading(buckets, is_complete=_count_into(buckets, tail, grain) < LONGEST_TAIL)


def mark_for_rerolling(*, jobs: Iterable[Job]) -> None:
    """Call it in the transaction that changes these jobs' summaries."""
    hours = {floor(job.finished_at, Grain.HOUR) for job in jobs if job.finished_at}
    StaleHour.objects.bulk_create(
        [StaleHour(start=start, due_at=timezone.now()) for start in sorted(hours)],
        update_conflicts=True,
        unique_fields=["start"],
        update_fields=["due_at"],
    )


def roll_up() -> None:
    """The scheduler's task. A long backlog takes several runs."""
    horizon, deadline = timezone.now() - COMMIT_LAG, time.monotonic() + SECONDS_PER_RUN
    while _advance(horizon) and time.monotonic() < deadline:
        pass
    while _reroll_one_hour() and time.monotonic() < deadline:
        pass


def floor(moment: datetime, grain: Grain) -> datetime:
    hour = moment.astimezone(UTC).replace(minute=0, second=0, microsecond=0)
    return hour if grain == Grain.HOUR else hour.replace(hour=0)


@transaction.atomic
def _advance(horizon: datetime) -> bool:
    """Add a batch of the jobs past the watermark. False when there are none."""
    watermark = _lock_watermark()
    # Of any purpose, so that the watermark also passes a long run of evals.
    new = Job.objects.filter(finished_at__gte=watermark.rolled_until, finished_at__lt=horizon)
    batch = new.order_by("finished_at")[:BATCH_SIZE]
    if (last := batch.aggregate(last=Max("finished_at"))["last"]) is None:
        return False
    until = last + timedelta.resolution
    hours = _count(watermark.rolled_until, until)
    for grain in Grain:
        starts = {floor(start, grain) for start, _ in hours}
        stored = _stored(Rollup.objects.filter(grain=grain, start__in=starts))
        _replace(grain, starts, _merged(grain, stored, hours))
    settling = [StaleHour(start, start + HOUR + SETTLE_AFTER) for start in {at for at, _ in hours}]
    StaleHour.objects.bulk_create(
        [hour for hour in settling if hour.due_at > timezone.now()], ignore_conflicts=True
    )
    watermark.rolled_until = until
    watermark.save()
    return True


@transaction.atomic
def _reroll_one_hour() -> bool:
    watermark = _lock_watermark()
    due = StaleHour.objects.filter(due_at__lte=timezone.now())
    stale = due.select_for_update(skip_locked=True).order_by("start").first()
    if stale is None:
        return False
    hour, day = stale.start, floor(stale.start, Grain.DAY)
    _replace(Grain.HOUR, {hour}, _count(hour, min(hour + HOUR, watermark.rolled_until)))
    hours = Rollup.objects.filter(grain=Grain.HOUR, start__gte=day, start__lt=day + DAY)
    _replace(Grain.DAY, {day}, _merged(Grain.DAY, _stored(hours)))
    stale.due_at = hour + HOUR + SETTLE_AFTER
    if stale.due_at > timezone.now():
        stale.save()
    else:
        stale.delete()
    return True


def _lock_watermark() -> Watermark:
    locked = Watermark.objects.select_for_update()
    return locked.get_or_create(pk=1, defaults={"rolled_until": BEGINNING})[0]


def _finished_since(start: datetime) -> QuerySet[Job]:
    return Job.objects.filter(purpose=Purpose.PRODUCTION, finished_at__gte=start)


def _count_into(buckets: Buckets, jobs: QuerySet[Job], grain: Grain) -> int:
    # A job from before summaries were kept still knows its cost and duration.
    rows = jobs.values_list(
        *("finished_at", "graph", "status"),
        Coalesce("summary__total_cost_usd", "running_cost_usd"),
        Coalesce("summary__duration_seconds", "run_seconds"),
        *("summary__total_tokens", "summary__unpriced_calls"),
        *("summary__agent_stats", "summary__model_stats"),
    )
    count = 0
    for at, graph, status, cost, seconds, tokens, unpriced, agents, models in rows.iterator():
        count += 1
        figures = buckets[floor(at, grain), graph]
        figures.statuses[status] += 1
        figures.totals.update(
            microdollars=microdollars(cost), tokens=tokens or 0, unpriced_calls=unpriced or 0
        )
        if status == JobStatus.COMPLETED:
            figures.add_duration(seconds)
        for agent in agents or ():
            if spent := microdollars(agent["cost_usd"]):
                figures.microdollars_by_agent[agent["agent_name"]] += spent
        for model in models or ():
            figures.microdollars_by_model[model["model"]] += microdollars(model["cost_usd"])
    return count


def _count(start: datetime, end: datetime) -> Buckets:
    hours: Buckets = defaultdict(Figures)
    _count_into(hours, _finished_since(start).filter(finished_at__lt=end), Grain.HOUR)
    return hours


def _stored(rows: Iterable[Rollup]) -> Buckets:
    return defaultdict(Figures, {(r.start, r.graph): Figures.from_json(r.figures) for r in rows})


def _merged(grain: Grain, *parts: Buckets) -> Buckets:
    merged: Buckets = defaultdict(Figures)
    for buckets in parts:
        for (start, graph), figures in buckets.items():
            merged[floor(start, grain), graph].add(figures)
    return merged


def _replace(grain: Grain, starts: set[datetime], buckets: Buckets) -> None:
    Rollup.objects.filter(grain=grain, start__in=starts).delete()
    Rollup.objects.bulk_create(
        Rollup(grain=grain, start=start, graph=graph, figures=figures.to_json())
        for (start, graph), figures in buckets.items()
    )
