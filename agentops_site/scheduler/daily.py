"""Running a daily task once, however many schedulers there are."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, time, timedelta

import psycopg
from django.db import connection
from django.utils import timezone

from agentops_site.scheduler.models import DailyRun

FIRST_RETRY_DELAY = timedelta(minutes=1)
# Retries thin out quickly, since a task may spend money each time before it fails.
RETRY_FACTOR = 4
LOCK_NAMESPACE = zlib.crc32(b"agentops daily task") >> 1


def run_if_due(*, name: str, function: Callable[[], object], at: time) -> None:
    """Run the task if its latest time has passed without a finished run.

    However many days were missed, it runs once. A new task waits for its first time.
    """
    now = timezone.now()
    due_at = datetime.combine(now.astimezone(UTC).date(), at, tzinfo=UTC)
    if due_at > now:
        due_at -= timedelta(days=1)
    run, _ = DailyRun.objects.get_or_create(task=name, defaults={"due_at": due_at})
    if not _is_owed(run, due_at, now):
        return

    with _advisory_lock(name) as locked:
        run.refresh_from_db()
        if not locked or not _is_owed(run, due_at, now):
            return
        # Stored first: a task that kills the process is retried later, not at every restart.
        run.attempts = run.attempts + 1 if run.due_at == due_at else 1
        run.due_at = due_at
        run.retry_at = now + FIRST_RETRY_DELAY * RETRY_FACTOR ** (run.attempts - 1)
        run.save()
        function()
        # The task may have outlasted its connection.
        connection.close()
        DailyRun.objects.filter(task=name, due_at=due_at).update(retry_at=None)


def _is_owed(run: DailyRun, due_at: datetime, now: datetime) -> bool:
    return run.due_at < due_at or (run.retry_at is not None and run.retry_at <= now)


@contextmanager
def _advisory_lock(name: str) -> Iterator[bool]:
    """Held on a connection of its own, outside the pool, so that it ends with the process."""
    with psycopg.connect(**connection.get_connection_params(), autocommit=True) as own:
        key = [LOCK_NAMESPACE, zlib.crc32(name.encode()) >> 1]
        row = own.execute("SELECT pg_try_advisory_lock(%s, %s)", key).fetchone()
        yield bool(row and row[0])
