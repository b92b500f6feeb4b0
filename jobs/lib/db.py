"""Database access for threads that mostly wait: they keep no connection, and outlast outages."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, TypeVar

import psycopg
from django import db

from jobs.lib.plain_connections import drain_checkpoint_pool

logger = logging.getLogger(__name__)

T = TypeVar("T")

RETRY_SECONDS = 0.5
OUTAGES = (psycopg.OperationalError, db.OperationalError, db.InterfaceError)
DATABASE_ERRORS = (psycopg.Error, db.Error)

# After a failover, the old server may go on answering as a standby.
_READ_ONLY = "25006"
_DISK_FULL = "53100"
# By SQLSTATE. Waiting cures these: no connection, a shutdown, no connection to spare, a full
# disk, a conflict with another transaction, and a session that was ended for idling.
_PASSING = ("08", "57P", "53300", _DISK_FULL, "40", "55P03", "25P03", _READ_ONLY)
# A time-out, or no memory. The server may be busy, or the statement may never fit.
_DOUBTFUL = ("57014", "25P04", "53200")

# Set while `through_outages` runs an action: how many more time-outs it would get over.
_retries_left: ContextVar[int | None] = ContextVar("retries_left", default=None)
# When `through_outages` last met a full disk.
_found_full_at = -math.inf

# With so little memory, these rows go to a temporary file. That tries the disk, and leaves nothing.
_TRY_THE_DISK = """
SET LOCAL work_mem = '64kB';
SELECT count(*) FROM generate_series(1, 10000)
"""


def release_connection() -> None:
    """Return this thread's Django connection, so that a long wait cannot drain the pool."""
    if not db.connection.in_atomic_block:
        db.connection.close()


@contextmanager
def released_connection() -> Iterator[None]:
    """Return this thread's Django connection to its pool afterwards."""
    try:
        yield
    finally:
        release_connection()


def through_outages(action: Callable[[], T], *, tries: int = 10) -> T:
    """Repeat an idempotent action until the database is there to take it.

    An error that no wait will cure is raised at once, and one that a wait may cure after `tries`.
    """
    global _found_full_at
    warned = False
    while True:
        outer = _retries_left.set(tries - 1)
        try:
            return action()
        except DATABASE_ERRORS as error:
            if not is_worth_another_try(error):
                raise
            state = _sqlstate(error)
            tries -= state in _DOUBTFUL
            if isinstance(error, db.Error):
                if db.connection.in_atomic_block:  # Only the whole transaction can be repeated.
                    raise
                release_connection()  # Django would go on using a connection that is dead.
            if state == _READ_ONLY:
                reconnect_pools()
            elif state == _DISK_FULL:
                _found_full_at = time.monotonic()
            if not warned:
                logger.warning("Waiting for the database: %s", error)
                warned = True
            time.sleep(RETRY_SECONDS)
        finally:
            _retries_left.reset(outer)


def query_patiently(query: Callable[[], T]) -> T:
    """For what a running job reads: it waits out an outage, and keeps no connection."""
    return through_outages(released_connection()(query))


def is_patient() -> bool:
    """Whether `through_outages` runs the calling code."""
    return _retries_left.get() is not None


def is_worth_another_try(error: BaseException) -> bool:
    """Whether waiting may cure it. A time-out counts, except in `through_outages`'s last try."""
    if _sqlstate(error) in _DOUBTFUL:
        return (left := _retries_left.get()) is None or left > 0
    return is_passing(error)


def is_passing(error: BaseException) -> bool:
    """Whether waiting will cure it, whatever the statement was."""
    state = _sqlstate(error)
    return state.startswith(_PASSING) if state else isinstance(error, OUTAGES)


def is_outage(error: BaseException) -> bool:
    """Whether a request that met it is told to come back later."""
    return isinstance(error, OUTAGES) or is_worth_another_try(error)


def is_disk_full(error: BaseException) -> bool:
    return _sqlstate(error) == _DISK_FULL


def is_waiting_for_disk() -> bool:
    """Heartbeats need no new page, so they go on while other writes wait for room."""
    return time.monotonic() - _found_full_at < 4 * RETRY_SECONDS


def database_state() -> Literal["ok", "full", "read_only", "down"]:
    try:
        with db.transaction.atomic(), db.connection.cursor() as cursor:
            cursor.execute(_TRY_THE_DISK)
            cursor.execute("SHOW transaction_read_only")
            return "read_only" if cursor.fetchone() == ("on",) else "ok"
    except OUTAGES as error:
        if isinstance(error.__cause__, psycopg.errors.ConfigurationLimitExceeded):
            return "ok"  # Its `temp_file_limit` allows no such trial.
        return "full" if is_disk_full(error) else "down"


def reason_of(error: BaseException) -> str:
    """The database's own first line. The others may quote the data."""
    return str(error).partition("\n")[0]


def _sqlstate(error: BaseException) -> str:
    return getattr(error, "sqlstate", None) or getattr(error.__cause__, "sqlstate", None) or ""


def reconnect_pools() -> None:
    drain_checkpoint_pool()
    if (pool := getattr(db.connection, "pool", None)) and not pool.closed:
        pool.drain()
