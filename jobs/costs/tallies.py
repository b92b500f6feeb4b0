"""What each subject of a cap has spent, at a cost that does not grow with the table of jobs.

The scheduler adds finished jobs to daily totals. A reader sums only the jobs after them, so no job
pays for a write, and the sums are right even while no scheduler runs.
"""

import hashlib
import json
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any

from django.db import connection, transaction
from django.db.models import Max, Q, QuerySet
from django.utils import timezone

from jobs.costs.models import CapScope, DailyTotal, SpendingCap, Tally
from jobs.models import Job
from jobs.states import ACTIVE_STATUSES

ZERO = Decimal(0)
EPOCH = datetime.fromtimestamp(0, UTC)
# A job's finishing time is taken before it is committed, and by its own machine's clock.
COMMIT_LAG = timedelta(seconds=30)
# A job that began last month may still be at work under that month's cap.
KEPT_FOR = timedelta(days=62)
BATCH_SIZE = 1000
SECONDS_PER_RUN = 3
_LOCK = int.from_bytes(b"tallies")
_FIELDS: dict[str, tuple[str, ...]] = {
    # Both, or a reviewer could spend past their own cap by replaying the jobs of others.
    CapScope.USER: ("owner_id", "created_by_id"),
    CapScope.APP_USER: ("app_user",),
    CapScope.GRAPH: ("graph",),
    CapScope.THREAD: ("thread_id",),
    CapScope.METADATA: ("metadata",),
}

# In SQL, since every submission asks, and the ORM takes longer to build this than it takes to run.
_COLUMNS = ("id", "running_cost_usd", "max_cost_usd", "cost_budget_exceeded", "lease", "started_at")
_COSTS = """
WITH costs AS (
    SELECT job.id,
        running_cost_usd + CASE WHEN job.started_at IS NULL THEN 0 ELSE (
            SELECT coalesce(sum(held_usd), 0) FROM jobs_span
            WHERE job_id = job.id AND status <> 'running'
        ) END AS usd,
        CASE WHEN cost_budget_exceeded AND limit_usd < max_cost_usd
            THEN limit_usd - running_cost_usd END AS too_little_usd,
        CASE WHEN allowance.lease = job.lease
            THEN greatest(limit_usd - running_cost_usd, 0) ELSE 0 END AS claimed_usd
    FROM ({jobs}) job LEFT JOIN costs_allowance allowance ON allowance.job_id = job.id
)
"""
_SUM = "SELECT coalesce(sum(usd), 0), max(too_little_usd), coalesce(sum(claimed_usd), 0) FROM costs"
_SUM_WITH_TOTALS = f"""
SELECT * FROM ({_SUM}) recent, (
    SELECT coalesce(sum(usd), 0), max(too_little_usd) FROM costs_dailytotal
    WHERE tally_id = %s AND subject_digest = %s AND day >= %s AND day < %s
) counted, (SELECT max(counted_until) FROM costs_tally WHERE id = %s) tally
"""


@dataclass(frozen=True)
class Subject:
    """One user, app user, graph, thread, or value of a metadata key."""

    scope: str
    metadata_key: str
    value: str

    @property
    def digest(self) -> str:
        """Stands for it in the totals, which outlast its jobs."""
        return hashlib.sha256(repr((self.metadata_key, self.value)).encode()).hexdigest()

    def jobs(self) -> QuerySet[Job]:
        if self.scope != CapScope.METADATA:
            matches = dict.fromkeys(_FIELDS[self.scope], self.value)
            return Job.objects.filter(Q(_connector=Q.OR, **matches))
        members = Q(metadata__contains={self.metadata_key: self.value})
        with suppress(ValueError):  # Customer 42 is customer "42".
            parsed = json.loads(self.value)
            if json.dumps(parsed, sort_keys=True, allow_nan=False) == self.value:
                members |= Q(metadata__contains={self.metadata_key: parsed})
        return Job.objects.filter(members)


@dataclass(frozen=True)
class Spending:
    # With estimated calls.
    usd: Decimal = ZERO
    # The most that was left to a job which a cap stopped.
    too_little_usd: Decimal | None = None
    # What running jobs have set aside, and not yet spent.
    claimed_usd: Decimal = ZERO

    def __add__(self, other: "Spending") -> "Spending":
        stops = [each.too_little_usd for each in (self, other) if each.too_little_usd is not None]
        claimed_usd = self.claimed_usd + other.claimed_usd
        return Spending(self.usd + other.usd, max(stops, default=None), claimed_usd)


def subjects_of(job: Job, counter: SpendingCap | Tally) -> list[Subject]:
    scope, key = counter.scope, counter.metadata_key
    values = [getattr(job, field) for field in _FIELDS[scope]]
    if scope == CapScope.METADATA:
        value = job.metadata.get(key)
        values = [value if isinstance(value, str | None) else json.dumps(value, sort_keys=True)]
    return [Subject(scope, key, str(value)) for value in dict.fromkeys(values) if value]


def spending_of(
    subject: Subject, start: datetime, end: datetime | None, *, without: Job | None = None
) -> Spending:
    """What the jobs submitted between two midnights spent, but for the unfinished `without`."""
    tally = Tally.objects.filter(scope=subject.scope, metadata_key=subject.metadata_key)
    jobs = subject.jobs().filter(created_at__gte=start)
    if end:
        jobs = jobs.filter(created_at__lt=end)
    if without:
        jobs = jobs.exclude(pk=without.pk)
    days = (subject.digest, start.date(), end.date() if end else date.max)
    while True:
        # Read first, since the planner chooses its index by the value.
        tally_id, until = next(iter(tally.values_list("pk", "counted_until")), (None, None))
        later = Q(finished_at__gte=until) | Q(status__in=ACTIVE_STATUSES) if until else Q()
        (row,) = _ask(_SUM_WITH_TOTALS, jobs.filter(later), tally_id, *days, tally_id)
        if row[-1] == until:
            return Spending(*row[:3]) + Spending(*row[3:5])


def count_finished_jobs() -> None:
    """The scheduler's task. It stops after a while, and its next run goes on."""
    deadline, horizon = time.monotonic() + SECONDS_PER_RUN, timezone.now() - COMMIT_LAG
    behind = _tallies()
    Tally.objects.exclude(pk__in=[tally.pk for tally in behind]).delete()
    while behind and time.monotonic() < deadline:
        behind = [tally for tally in behind if _count_batch(tally.pk, horizon)]


def keep_deleted_job(*, instance: Job, **kwargs: Any) -> None:
    """Receives `pre_delete`, so that deleting a job frees nothing under a cap."""
    if instance.thread_id or instance.created_at > timezone.now() - KEPT_FOR:
        for tally in _held_tallies():
            if not _is_counted(instance, tally):
                _add(tally, {instance: _sum(Job.objects.filter(pk=instance.pk))})


@contextmanager
def repricing(job: Job) -> Iterator[None]:
    """Around a change to what a finished job cost, inside its transaction."""
    tallies = [tally for tally in _held_tallies() if _is_counted(job, tally)]
    row = Job.objects.filter(pk=job.pk)
    before = _sum(row).usd if tallies else ZERO
    yield
    if tallies and (change := _sum(row).usd - before):
        for tally in tallies:
            _add(tally, {job: Spending(change)})


def _tallies() -> list[Tally]:
    """One for each kind of subject that has a cap."""
    kinds = SpendingCap.objects.order_by("scope", "metadata_key").distinct()
    return [
        Tally.objects.get_or_create(
            scope=scope, metadata_key=key, defaults={"counted_until": _kept_since(scope)}
        )[0]
        for scope, key in kinds.values_list("scope", "metadata_key")
    ]


def _held_tallies() -> list[Tally]:
    """They count no further job until the transaction ends."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_advisory_xact_lock_shared(%s)", [_LOCK])
    return _tallies()


def _kept_since(scope: str) -> datetime:
    return EPOCH if scope == CapScope.THREAD else timezone.now() - KEPT_FOR


def _is_counted(job: Job, tally: Tally) -> bool:
    return job.finished_at is not None and job.finished_at < tally.counted_until


@transaction.atomic
def _count_batch(tally_id: int, horizon: datetime) -> bool:
    """Whether there may be more."""
    with connection.cursor() as cursor:
        # A frozen scheduler must not keep deletions waiting.
        cursor.execute("SET LOCAL idle_in_transaction_session_timeout = '30s'")
        cursor.execute("SELECT pg_try_advisory_xact_lock(%s)", [_LOCK])
        if not cursor.fetchone()[0]:
            return False
    if not (tally := Tally.objects.filter(pk=tally_id, counted_until__lt=horizon).first()):
        return False
    new = Job.objects.filter(finished_at__gte=tally.counted_until, finished_at__lt=horizon)
    batch = new.order_by("finished_at")[:BATCH_SIZE]
    if (last := batch.aggregate(last=Max("finished_at"))["last"]) is None:
        return False
    jobs = new.filter(finished_at__lte=last)
    costs = {row[0]: Spending(*row[1:]) for row in _ask("SELECT * FROM costs", jobs)}
    subjects = Job.objects.filter(pk__in=costs).only("created_at", *_FIELDS[tally.scope])
    _add(tally, {job: costs[job.pk] for job in subjects})
    if last.date() != tally.counted_until.date():
        tally.days.filter(day__lt=_kept_since(tally.scope).date()).delete()
    tally.counted_until = last + timedelta.resolution
    tally.save()
    return True


def _add(tally: Tally, spendings: Mapping[Job, Spending]) -> None:
    days: defaultdict[tuple[str, date], Spending] = defaultdict(Spending)
    for job, spending in spendings.items():
        for subject in subjects_of(job, tally) if spending != Spending() else ():
            days[subject.digest, job.created_at.astimezone(UTC).date()] += spending
    stored = tally.days.filter(
        subject_digest__in={digest for digest, _ in days}, day__in={day for _, day in days}
    )
    # A row that another deletion holds gets a second one beside it, so that none waits.
    replaced = list(stored.select_for_update(skip_locked=True))
    for row in replaced:
        days[row.subject_digest, row.day] += Spending(row.usd, row.too_little_usd)
    tally.days.filter(pk__in=[row.pk for row in replaced]).delete()
    DailyTotal.objects.bulk_create(
        DailyTotal(
            tally=tally,
            subject_digest=digest,
            day=day,
            usd=total.usd,
            too_little_usd=total.too_little_usd,
        )
        for (digest, day), total in days.items()
    )


def _sum(jobs: QuerySet[Job]) -> Spending:
    return Spending(*_ask(_SUM, jobs)[0])


def _ask(statement: str, jobs: QuerySet[Job], *params: Any) -> list[tuple[Any, ...]]:
    selected, own_params = jobs.values(*_COLUMNS).query.sql_with_params()
    with connection.cursor() as cursor:
        cursor.execute(_COSTS.format(jobs=selected) + statement, [*own_params, *params])
        rows: list[tuple[Any, ...]] = cursor.fetchall()
    return rows
