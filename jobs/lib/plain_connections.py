"""psycopg's own connections. Django's belong to one thread each, and do not decode JSONB."""

import atexit
import threading
from collections.abc import Mapping
from typing import Any

import psycopg
from django import db
from psycopg import Connection
from psycopg.rows import DictRow, dict_row
from psycopg_pool import ConnectionPool

Pool = ConnectionPool[Connection[DictRow]]

POOL_SIZE = 4

_pool: Pool | None = None
_pool_lock = threading.Lock()


def checkpoint_pool() -> Pool:
    """For what a run reads and writes from LangGraph's threads."""
    global _pool
    with _pool_lock:
        if _pool is None:
            _pool = ConnectionPool(
                kwargs=_plain_parameters(),
                min_size=1,
                max_size=POOL_SIZE,
                timeout=5,
                # Short, or the pool's back-off would outlast the outage.
                reconnect_timeout=2,
                open=True,
            )
        return _pool


def drain_checkpoint_pool() -> None:
    if pool := _pool:
        pool.drain()


@atexit.register
def close_checkpoint_pool() -> None:
    global _pool
    with _pool_lock:
        if _pool is not None:
            _pool.close()
            _pool = None


class OwnConnection:
    """For work that must never queue for a pool. Once it is cut, the next statement reconnects."""

    def __init__(self) -> None:
        self._connection: Connection[DictRow] | None = None
        self._lock = threading.RLock()

    def execute(self, statement: str, values: Mapping[str, Any]) -> list[DictRow]:
        with self._lock:
            if self._connection is None or self._connection.closed:
                self._connection = Connection[DictRow].connect(**_plain_parameters())
            try:
                cursor = self._connection.execute(statement, values)
                return cursor.fetchall() if cursor.description else []
            except psycopg.errors.ReadOnlySqlTransaction:
                self.close()
                raise

    def close(self) -> None:
        with self._lock:
            if self._connection:
                self._connection.close()


def _plain_parameters() -> dict[str, Any]:
    params = db.connection.get_connection_params()
    for django_only in ("cursor_factory", "context"):
        params.pop(django_only, None)
    return params | {"autocommit": True, "row_factory": dict_row}
