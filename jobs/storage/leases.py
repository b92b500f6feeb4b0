"""A job belongs to the one process that holds its lease. Every write names that lease."""

import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID, uuid4

from django.conf import settings
from django.db import connection, transaction
from django.db.models import Exists, F, Func, OuterRef, QuerySet, TextField, Value
from django.db.models.functions import Greatest
from django.utils import timezone

from jobs.lib.db import released_connection, through_outages
from jobs.lib.prepared import execute_prepared, prepared
from jobs.lib.release import current_release
from jobs.models import Job, Span, SpanStatus, Thread

SHORTEST_RECONNECT = timedelta(seconds=3)
LONGEST_IDLE_SECONDS = 3600
# Containers can have both their host name and their process id in common.
_INCARNATION = secrets.token_hex(3)

# What the layers above read with a claimed job, as its attributes, to spare every job a query.
READ_WITH_CLAIM: dict[str, Callable[[], Any]] = {
    "thread_has_draft": lambda: Exists(
        Thread.objects.filter(pk=OuterRef("thread"), draft_id__isnull=False)
    ),
}

# Likewise with the lock under which a worker releases a job. A job locked elsewhere lacks them.
READ_WITH_RELEASE: dict[str, Callable[[], Any]] = {}

_CLAIM = """
WITH claimed AS (
    UPDATE jobs_job
    SET status = 'running', lease = $2, lease_expires_at = now() + $3, worker = $4, release = $5,
        claimed_at = $6, started_at = coalesce(started_at, $6)
    WHERE id = $1 AND status = 'queued' AND lane <> ''
    RETURNING id
)
INSERT INTO jobs_event (job_id, kind, data)
SELECT id, 'status', '{"status": "running", "error": null}' FROM claimed RETURNING id
"""


# No `except Exception` in a graph may keep it going.
class LeaseLost(BaseException):
    """The job is no longer this process's to run."""


def lease_duration() -> timedelta:
    return timedelta(seconds=settings.AGENTOPS_LEASE_SECONDS)


def reconnect_duration() -> timedelta:
    """How long a worker keeps its jobs once its connection has closed, as it does in a crash."""
    return min(lease_duration(), max(lease_duration() / 4, SHORTEST_RECONNECT))


def process_name() -> str:
    return f"{socket.gethostname()[:150]}-{_INCARNATION}.{os.getpid()}"


@contextmanager
def worker_transaction() -> Iterator[None]:
    """PostgreSQL ends it if the worker freezes, or its locks would hold up the other workers."""
    with transaction.atomic():
        with connection.cursor() as cursor:
            timeout = f"{settings.AGENTOPS_LEASE_SECONDS:f}s"
            cursor.execute("SET LOCAL idle_in_transaction_session_timeout = %s", [timeout])
        yield


def check_held(job_id: UUID, lease: UUID | None) -> None:
    """Asks the database, for a transaction whose writes do not name the lease."""
    if not Job.objects.filter(pk=job_id, lease=lease).exists():
        raise LeaseLost


def claim(job_id: UUID | str) -> Job | None:
    """Take a queued job. None means that another process has it, or that it needs none."""
    lease = uuid4()

    def attempt() -> Job | None:
        mine = [lease, lease_duration(), process_name(), current_release(), timezone.now()]
        with released_connection():
            execute_prepared(_CLAIM, [job_id, *mine])
            # Whatever that said: an outage may have swallowed the answer to an earlier try.
            return next(iter(_leased(job_id, lease)), None)

    return through_outages(attempt)


@prepared
def _leased(job_id: UUID | str, lease: UUID) -> QuerySet[Job]:
    facts = {name: build() for name, build in READ_WITH_CLAIM.items()}
    return Job.objects.filter(pk=job_id, lease=lease).annotate(**facts)


def end_attempt(job: Job, ended_at: datetime) -> dict[str, Any]:
    """Revoke the lease, close what the worker left open, and count the time that it ran."""
    if left_open := _open_spans(job.pk):
        Span.objects.filter(pk__in=left_open, ended_at=None).update(
            status=SpanStatus.ABANDONED, ended_at=Greatest(F("started_at"), Value(ended_at))
        )
    seconds = max((ended_at - (job.claimed_at or ended_at)).total_seconds(), 0)
    return {"lease": None, "lease_expires_at": None, "run_seconds": job.run_seconds + seconds}


@prepared
def _open_spans(job_id: UUID) -> QuerySet[Span, UUID]:
    return Span.objects.filter(job=job_id, ended_at=None).order_by().values_list("pk", flat=True)


@prepared
def _locked(job_id: UUID, lease: UUID | None, idle_timeout: str) -> QuerySet[Job]:
    """With an idle timeout, so that a frozen worker releases the row."""
    template = "set_config('idle_in_transaction_session_timeout', %(expressions)s, true)"
    rows = Job.objects.filter(pk=job_id, lease=lease, lease__isnull=False)
    setting = Func(idle_timeout, template=template, output_field=TextField())
    facts = {name: build() for name, build in READ_WITH_RELEASE.items()}
    return rows.annotate(idle_timeout=setting, **facts).select_for_update(no_key=True)


@dataclass(eq=False)
class Lease:
    job_id: UUID
    token: UUID | None
    lost: threading.Event = field(default_factory=threading.Event)
    # Wakes the slot: set when the lease is lost, or the graph has ended.
    wake_up: threading.Event = field(default_factory=threading.Event)
    renewed_at: float = field(default_factory=time.monotonic)
    # Why a write was refused. Later ones build on it, so they are refused too.
    refusal: Exception | None = None
    _sure_seconds: float = field(default_factory=lambda: reconnect_duration().total_seconds() / 2)

    @property
    def is_in_doubt(self) -> bool:
        """Renewals have stopped: the process was frozen, or cut off from the database."""
        return time.monotonic() - self.renewed_at > self._sure_seconds

    def check(self) -> None:
        if self.lost.is_set():
            raise LeaseLost

    def check_row(self) -> None:
        self.check()
        check_held(self.job_id, self.token)

    def lose(self) -> None:
        self.lost.set()
        self.wake_up.set()

    def settle(self, outcome: Callable[[Job], None]) -> None:
        """Give the locked row to a function that releases the job, if the job is still ours."""
        idle_seconds = settings.AGENTOPS_LEASE_SECONDS

        def attempt() -> None:
            nonlocal idle_seconds
            with released_connection(), transaction.atomic():
                for job in _locked(self.job_id, self.token, f"{idle_seconds:f}s"):
                    # If it is the outcome that is slow, the next try must not end the same way.
                    idle_seconds = min(idle_seconds * 2, LONGEST_IDLE_SECONDS)
                    outcome(job)

        self.lose()
        through_outages(attempt)
