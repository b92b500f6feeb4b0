"""What each subject of a cap has spent, at a cost that does not grow with the table of jobs.

The scheduler adds finished jobs to daily totals. A reader sums only the jobs after them, so no job
pays for a write, and the sums are right even while no scheduler runs.
"""

import json
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any

from django.db import connection, transaction
from django.db.models import Expression, F, Max, Q, QuerySet, Sum, Value
from django.utils import timezone

from jobs.costs.models import CapScope, DailyTotal, SpendingCap, Tally
from jobs.costs.subjects import Kind, Subject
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
_SUBJECT_FIELDS = (
    *("created_at", "owner", "created_by", "app_user", "graph"),
    *("metadata", "thread_metadata", "thread__metadata"),
)

# A frozen process may commit a job's end at any time after it began that.
_OLDEST_WRITE = """
SELECT min(xact_start) FROM pg_stat_activity
WHERE datname = current_database() AND backend_type = 'client backend'
    AND backend_xid IS NOT NULL AND pid <> pg_backend_pid()
"""

# In SQL, since every submission asks, and the ORM takes longer to build this than it takes to run.
_COLUMNS = ("id", "max_cost_usd", "cost_budget_exceeded", "lease", "started_at")
# A sender of traces can claim any cost, so that part counts under no cap.
_METERED = F("running_cost_usd") - F("imported_cost_usd")
_COSTS = """
WITH costs AS (
    SELECT job.id, job.labels,
        metered_usd + CASE WHEN job.started_at IS NULL THEN 0 ELSE (
            SELECT coalesce(sum(held_usd), 0) FROM jobs_span
            WHERE job_id = job.id AND status <> 'running'
        ) END AS usd,
        CASE WHEN cost_budget_exceeded AND allowance.cap <> ''
            THEN limit_usd - metered_usd END AS too_little_usd,
        CASE WHEN allowance.lease = job.lease
            THEN greatest(limit_usd - metered_usd, 0) ELSE 0 END AS claimed_usd
    FROM ({jobs}) job LEFT JOIN costs_allowance allowance ON allowance.job_id = job.id
)
"""
_EACH = "SELECT id, usd, too_little_usd, claimed_usd FROM costs"
_SUMS = "coalesce(sum(usd), 0), max(too_little_usd), coalesce(sum(claimed_usd), 0)"
_SUM_BY_LABELS = f"SELECT labels, {_SUMS} FROM costs GROUP BY labels"
_SUM_WITH_TOTALS = f"""
SELECT * FROM ({_SUM_BY_LABELS}) recent RIGHT JOIN (
    SELECT coalesce(sum(usd), 0), max(too_little_usd) FROM costs_dailytotal
    WHERE tally_id = %s AND subject_digest = %s AND day >= %s AND day < %s
) counted ON true, (SELECT max(counted_until) FROM costs_tally WHERE id = %s) tally
"""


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


def spending_of(
    subject: Subject, start: datetime, end: datetime | None, *, without: Job | None = None
) -> Spending:
    """What the jobs submitted between two midnights spent, but for the unfinished `without`."""
    kind, jobs = subject.kind, _submitted(subject.candidates(), start, end)
    if without:
        jobs = jobs.exclude(pk=without.pk)
    days = (subject.digest, start.date(), end.date() if end else date.max)
    while True:
        # Read first, since the planner chooses its index by the value.
        tally_id, until = _tally_of(kind)
        recent = _uncounted(jobs, until)
        rows = _ask(_SUM_WITH_TOTALS, recent, tally_id, *days, tally_id, labels=kind.labels)
        if rows[0][-1] == until:
            own = (row for row in rows if subject in kind.subjects_in(json.loads(row[0] or "{}")))
            return sum((Spending(*row[1:4]) for row in own), Spending(*rows[0][4:6]))


def spending_by_digest(kind: Kind, start: datetime, end: datetime | None) -> dict[str, Spending]:
    """`spending_of` each subject that has spent anything."""
    while True:
        tally_id, until = _tally_of(kind)
        sums: defaultdict[str, Spending] = defaultdict(Spending)
        totals = _totals(tally_id, start, end).values_list("subject_digest")
        for digest, *figures in totals.annotate(Sum("usd"), Max("too_little_usd")):
            sums[digest] += Spending(*figures)
        recent = _uncounted(_submitted(Job.objects.all(), start, end), until)
        for labels, *figures in _ask(_SUM_BY_LABELS, recent, labels=kind.labels):
            for subject in kind.subjects_in(json.loads(labels)):
                sums[subject.digest] += Spending(*figures)
        if _tally_of(kind) == (tally_id, until):
            return {digest: each for digest, each in sums.items() if each != Spending()}


def find_subjects(
    kind: Kind, digests: Collection[str], start: datetime, end: datetime | None
) -> dict[str, Subject]:
    """Totals keep no names, so they are read from the jobs. One with no job left is missing."""
    found: dict[str, Subject] = {}

    def read(jobs: QuerySet[Job]) -> None:
        for labels in jobs.values_list(kind.labels, flat=True).distinct():
            subjects = kind.subjects_in(labels)
            found.update({each.digest: each for each in subjects if each.digest in digests})

    tally_id, until = _tally_of(kind)
    read(_uncounted(_submitted(Job.objects.all(), start, end), until))
    days: defaultdict[date, set[str]] = defaultdict(set)
    totals = _totals(tally_id, start, end).filter(subject_digest__in=digests)
    for day, digest in totals.order_by("-day").values_list("day", "subject_digest"):
        days[day].add(digest)
    for day, spenders in days.items():
        if spenders - found.keys():
            midnight = datetime(day.year, day.month, day.day, tzinfo=UTC)
            read(_submitted(Job.objects.all(), midnight, midnight + timedelta(days=1)))
    return found


def count_finished_jobs() -> None:
    """The scheduler's task. It stops after a while, and its next run goes on."""
    deadline, horizon = time.monotonic() + SECONDS_PER_RUN, _horizon()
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


def _horizon() -> datetime:
    """No job that finished before it is still to be committed."""
    now = timezone.now()
    with connection.cursor() as cursor:
        cursor.execute(_OLDEST_WRITE)
        oldest: datetime = cursor.fetchone()[0] or now
    return min(oldest, now) - COMMIT_LAG


def _tally_of(kind: Kind) -> tuple[int | None, datetime | None]:
    tally = Tally.objects.filter(scope=kind.scope, metadata_key=kind.metadata_key)
    return next(iter(tally.values_list("pk", "counted_until")), (None, None))


def _submitted(jobs: QuerySet[Job], start: datetime, end: datetime | None) -> QuerySet[Job]:
    return jobs.filter(Q(created_at__lt=end) if end else Q(), created_at__gte=start)


def _uncounted(jobs: QuerySet[Job], until: datetime | None) -> QuerySet[Job]:
    # A long queue has spent nothing, and reading its metadata would slow each submission.
    jobs = jobs.exclude(started_at=None, running_cost_usd=0).filter(is_imported=False)
    return jobs.filter(Q(finished_at__gte=until) | Q(status__in=ACTIVE_STATUSES)) if until else jobs


def _totals(tally_id: int | None, start: datetime, end: datetime | None) -> QuerySet[DailyTotal]:
    last = end.date() if end else date.max
    return DailyTotal.objects.filter(tally=tally_id, day__gte=start.date(), day__lt=last)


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
    costs = {row[0]: Spending(*row[1:]) for row in _ask(_EACH, jobs)}
    subjects = Job.objects.filter(pk__in=costs).select_related("thread").only(*_SUBJECT_FIELDS)
    _add(tally, {job: costs[job.pk] for job in subjects})
    if last.date() != tally.counted_until.date():
        tally.days.filter(day__lt=_kept_since(tally.scope).date()).delete()
    tally.counted_until = last + timedelta.resolution
    tally.save()
    return True


def _add(tally: Tally, spendings: Mapping[Job, Spending]) -> None:
    days: defaultdict[tuple[str, date], Spending] = defaultdict(Spending)
    for job, spending in spendings.items():
        for subject in Kind.of(tally).subjects_of(job) if spending != Spending() else ():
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
    return Spending(*_ask(f"SELECT {_SUMS} FROM costs", jobs)[0])


def _ask(
    statement: str, jobs: QuerySet[Job], *params: Any, labels: Expression | None = None
) -> list[tuple[Any, ...]]:
    rows_of_jobs = jobs.values(*_COLUMNS, metered_usd=_METERED, labels=labels or Value(0))
    selected, own_params = rows_of_jobs.query.sql_with_params()
    with connection.cursor() as cursor:
        cursor.execute(_COSTS.format(jobs=selected) + statement, [*own_params, *params])
        rows: list[tuple[Any, ...]] = cursor.fetchall()
    return rows
