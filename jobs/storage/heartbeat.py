"""A process proves that it lives, and keeps all its leases, on a row of its own.

It has a thread and a connection for that alone, and locks no job's row, so no job can delay it.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psycopg
from django.conf import settings

from jobs.lib.plain_connections import OwnConnection
from jobs.models import Job
from jobs.storage.leases import Lease, process_name

logger = logging.getLogger(__name__)

# A worker learns at its next beat that a job was taken from it.
BEAT_SECONDS = 0.4
BEATS_PER_LEASE = 6
# How long an ending process waits for its row to be removed.
LEAVE_SECONDS = 1

# It does not wait for the disk or a standby: a beat that is lost is followed by another.
_BEAT = """
INSERT INTO jobs_worker (name, slots, busy_slots, seen_at, leases, backend_pid)
VALUES (%(name)s, %(slots)s, %(busy)s, now(), %(leases)s::uuid[], pg_backend_pid())
ON CONFLICT (name) DO UPDATE SET slots = EXCLUDED.slots, busy_slots = EXCLUDED.busy_slots,
    seen_at = EXCLUDED.seen_at, leases = EXCLUDED.leases, backend_pid = EXCLUDED.backend_pid
RETURNING set_config('synchronous_commit', 'off', true)
"""
_STILL_HELD = "SELECT lease FROM jobs_job WHERE id = ANY(%(ids)s::uuid[])"
_LEAVE = "DELETE FROM jobs_worker WHERE name = %(name)s"


class _Heartbeat:
    """Beats while the process serves the queues or holds a lease."""

    def __init__(self) -> None:
        self._leases: set[Lease] = set()
        self._slots = 0
        self._busy_slots: Callable[[], int] = int
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None

    @contextmanager
    def serving(self, slots: int, busy_slots: Callable[[], int]) -> Iterator[None]:
        with self._lock:
            self._slots, self._busy_slots = slots, busy_slots
            thread = self._start()
        try:
            yield
        finally:
            self._slots = 0
            thread.join(BEAT_SECONDS + LEAVE_SECONDS)

    @contextmanager
    def holding(self, job: Job) -> Iterator[Lease]:
        lease = Lease(job.pk, job.lease)
        with self._lock:
            self._leases.add(lease)
            self._start()
        try:
            yield lease
        finally:
            with self._lock:
                self._leases.discard(lease)

    def _start(self) -> threading.Thread:
        if self._thread is None:
            self._thread = threading.Thread(target=self._run, name="heartbeat", daemon=True)
            self._thread.start()
        return self._thread

    def _run(self) -> None:
        database, has_row, is_failing = OwnConnection(), False, False
        if not self._slots:
            _pause()  # A claim counts as a beat, so a command's short job needs no row.
        while (leases := self._leases_to_keep()) is not None:
            try:
                self._beat(database, leases)
                has_row, is_failing = True, False
            except Exception as error:
                if not is_failing:
                    logger.warning("Waiting for the database, to show that we live: %s", error)
                is_failing = True
            _pause()
        if has_row:
            with suppress(psycopg.Error):
                database.execute(_LEAVE, {"name": process_name()})
        database.close()

    def _leases_to_keep(self) -> list[Lease] | None:
        """None ends the thread."""
        with self._lock:
            if self._slots or self._leases:
                return list(self._leases)
            self._thread = None
            return None

    def _beat(self, database: OwnConnection, leases: list[Lease]) -> None:
        asked_at = time.monotonic()
        life = {"name": process_name(), "slots": self._slots, "busy": self._busy_slots()}
        database.execute(_BEAT, life | {"leases": [lease.token for lease in leases]})
        if not leases:
            return
        rows = database.execute(_STILL_HELD, {"ids": [lease.job_id for lease in leases]})
        held = {row["lease"] for row in rows}
        for lease in leases:
            if lease.token in held:
                lease.renewed_at = asked_at
            else:
                lease.lose()


def _pause() -> None:
    time.sleep(min(BEAT_SECONDS, settings.AGENTOPS_LEASE_SECONDS / BEATS_PER_LEASE))


_heartbeat = _Heartbeat()
holding, serving = _heartbeat.holding, _heartbeat.serving
