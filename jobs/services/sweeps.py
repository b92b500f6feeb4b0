"""Periodic repairs. Each is safe to run twice at once, and needs no worker."""

import logging
import math
import threading
import time
from datetime import datetime, timedelta
from itertools import takewhile
from typing import Any
from uuid import UUID

from django.contrib.postgres.fields import ArrayField
from django.db.models import Exists, F, Func, OuterRef, Q, QuerySet, Subquery, UUIDField
from django.db.models.expressions import RawSQL
from django.db.models.functions import Greatest, Now
from django.utils import timezone

from jobs.lib.plain_connections import OwnConnection
from jobs.lib.prepared import prepared
from jobs.lib.sweeping import sweep
from jobs.models import Job, Lane, Question, Worker
from jobs.services.lifecycle import hand_on
from jobs.services.questions import give_up_waiting
from jobs.states import JobStatus
from jobs.storage.leases import lease_duration, reconnect_duration
from jobs.storage.queue import restore_entries

logger = logging.getLogger(__name__)

BATCH_SIZE = 500
_UUIDS = ArrayField(UUIDField())
# Long enough for the enqueue that follows a commit, or for a caller that runs the job itself.
DELIVERY_GRACE = timedelta(seconds=3)

# A longer pause between two looks at the database may hide an outage.
LONGEST_LOOK_AWAY_SECONDS = 2.5

# A write, so that it fails or waits whenever a heartbeat would.
_FORGET_OLD_WORKERS = "DELETE FROM jobs_worker WHERE seen_at < now() - interval '2 hours'"


class _DatabaseWatch:
    """A worker's silence means nothing unless the database was there to hear it.

    So this process must have had the database all the while, on one unbroken connection.
    """

    def __init__(self) -> None:
        self._connection = OwnConnection()
        self._seen_at: float | None = None
        self._trusted_from = 0.0
        self._lock = threading.Lock()

    def is_steady(self) -> bool:
        with self._lock:
            return self._look()

    def _look(self) -> bool:
        seen_before, self._seen_at = self._seen_at, -math.inf  # It stays so if the look fails.
        self._connection.execute(_FORGET_OLD_WORKERS, {})
        now = self._seen_at = time.monotonic()
        if seen_before is None:
            self._trusted_from = now + reconnect_duration().total_seconds()
        elif now - seen_before > LONGEST_LOOK_AWAY_SECONDS:
            self._trusted_from = now + lease_duration().total_seconds()
        return now >= self._trusted_from


_database = _DatabaseWatch()


def recover_crashed_jobs() -> None:
    """Hand on the jobs that no living process holds. It acts only if called again and again."""
    if _database.is_steady():
        found = takewhile(lambda _: _database.is_steady(), _orphaned_jobs())
        sweep(found, _recover, noun="job")


@prepared
def _orphaned_jobs() -> QuerySet[Job]:
    lease = Func(OuterRef("lease"), template="ARRAY[%(expressions)s]", output_field=_UUIDS)
    is_kept = Exists(Worker.objects.beating().filter(leases__contains=lease))
    # A claim or a write also renews a lease, and workers of earlier releases did only that.
    has_run_out = Q(~is_kept, lease_expires_at__lt=Now())

    # A process that is only slow or frozen keeps its connection; one that has ended does not.
    a_moment_ago = Now() - reconnect_duration()
    ended = Worker.objects.filter(seen_at__lt=a_moment_ago, backend_pid__isnull=False).exclude(
        backend_pid__in=RawSQL("SELECT pid FROM pg_stat_activity", [])
    )
    # An isolated child beats on a row of its own, and may do so after its parent has stopped.
    is_heard = Exists(Worker.objects.filter(leases__contains=lease, seen_at__gte=a_moment_ago))
    has_crashed = Q(~is_heard, worker__in=ended.values("name"), written_at__lt=a_moment_ago)

    holders = Worker.objects.filter(Q(name=OuterRef("worker")) | Q(leases__contains=lease))
    beat_at = Subquery(holders.order_by("-seen_at").values("seen_at")[:1])
    return (
        Job.objects.alias(written_at=F("lease_expires_at") - lease_duration())
        .filter(has_run_out | has_crashed, status=JobStatus.RUNNING)
        .annotate(last_seen_at=Greatest("written_at", beat_at))
        .only("lease", "lease_expires_at")[:BATCH_SIZE]
    )


def expire_questions() -> None:
    now = timezone.now()

    def expire(job_id: UUID) -> None:
        if job := _lock_if_free(_overdue(now).filter(pk=job_id)):
            give_up_waiting(job)

    sweep(_overdue_ids(now), expire, noun="job")


def _overdue(now: datetime) -> QuerySet[Job]:
    overdue = Question.objects.filter(closed_at=None, deadline__lte=now)
    return Job.objects.filter(status=JobStatus.WAITING, pk__in=overdue.values("job"))


@prepared
def _overdue_ids(now: datetime) -> QuerySet[Job, UUID]:
    return _overdue(now).values_list("pk", flat=True)[:BATCH_SIZE]


def redeliver_queued_jobs() -> None:
    """Rebuild the front of each queue from the rows, whatever Redis has lost."""
    for lane in Lane:
        restore_entries(lane, _oldest_queued(lane, timezone.now() - DELIVERY_GRACE))


@prepared
def _oldest_queued(lane: Lane, before: datetime) -> QuerySet[Job]:
    queued = Job.objects.filter(status=JobStatus.QUEUED, lane=lane, queued_at__lt=before)
    return queued.order_by("queued_at").only("lane")[:BATCH_SIZE]


def _recover(found: Any) -> None:
    """Unless it has had a sign of life since. Asking the whole query again takes twice as long."""
    unchanged = Job.objects.filter(
        pk=found.pk, lease=found.lease, lease_expires_at=found.lease_expires_at
    )
    keepers = Worker.objects.filter(leases__contains=[found.lease], seen_at__gt=found.last_seen_at)
    if (job := _lock_if_free(unchanged.defer("input"))) and not keepers.exists():
        hand_on(job, ran_until=found.last_seen_at, crashes=job.crashes + 1)
        logger.warning("Job %s lost its worker %s, and is handed on.", job.pk, job.worker)


def _lock_if_free(job: QuerySet[Job]) -> Job | None:
    return job.select_for_update(no_key=True, skip_locked=True, of=["self"]).first()
