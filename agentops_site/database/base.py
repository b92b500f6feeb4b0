"""Django's PostgreSQL back end, with a pool that gets over a restart, a failover and hoarding."""

import select
import threading
from functools import cache
from typing import Any

import psycopg
from django.db.backends.postgresql import base, operations
from django_prometheus.db.backends.postgresql import base as measured
from psycopg_pool import ConnectionPool, PoolTimeout

from agentops_site.embedded import configured_servers
from jobs.lib.db import is_patient

PATIENCE_SECONDS = 2

# Graphs that use the ORM can hold the whole pool for as long as they run, or hang. The worker's
# own short queries then take turns on one more connection, or no job could start or end.
_spare = threading.Lock()


class PooledWrapper(base.DatabaseWrapper):
    _has_spare = False

    def get_new_connection(self, conn_params: dict[str, Any]) -> psycopg.Connection:
        configured_servers().attach()
        if not self.pool:
            direct: psycopg.Connection = super().get_new_connection(conn_params)
            return direct
        self.pool.open()
        while True:
            connection = self._borrow(conn_params)
            if self._has_spare or not _was_hung_up(connection):
                return connection
            connection.close()
            self.pool.putconn(connection)

    def _borrow(self, conn_params: dict[str, Any]) -> psycopg.Connection:
        pool: ConnectionPool = self.pool
        try:
            return pool.getconn(timeout=PATIENCE_SECONDS)
        except PoolTimeout:
            if is_patient():
                if not _spare.acquire(timeout=PATIENCE_SECONDS):
                    raise
                return self._open_spare(conn_params)
            # A busy pool is worth a long wait. A server that is away is not, and the pool
            # would not say what is wrong with it; a connection of our own does.
            psycopg.connect(**conn_params).close()
            return pool.getconn()

    def _open_spare(self, conn_params: dict[str, Any]) -> psycopg.Connection:
        try:
            connection = psycopg.connect(**conn_params)
            connection.autocommit = True
            self._configure_connection(connection)  # type: ignore[attr-defined]
        except BaseException:
            _spare.release()
            raise
        self._has_spare = True
        return connection

    def _close(self) -> None:
        if self._has_spare:
            spare, self.connection, self._has_spare = self.connection, None, False
            _spare.release()
            spare.close()
            return
        if self.connection is not None and _is_read_only(self.connection):
            self.connection.close()  # The pool replaces it, with one to the new primary.
        super()._close()  # type: ignore[misc]


class DatabaseOperations(operations.DatabaseOperations):
    def last_executed_query(self, cursor: Any, sql: str, params: Any) -> str:
        # psycopg keeps no text of a statement that was prepared before.
        return super().last_executed_query(cursor, sql, params) or sql


class DatabaseWrapper(measured.DatabaseWrapper, PooledWrapper):
    """With django-prometheus's counts of connections, queries and errors."""

    ops_class = DatabaseOperations

    def get_connection_params(self) -> dict[str, Any]:
        params: dict[str, Any] = base.DatabaseWrapper.get_connection_params(self)
        params["cursor_factory"] = _measured_cursor(
            params["cursor_factory"], self.alias, self.vendor
        )
        return params


# django-prometheus would define a class each time that a connection is taken from the pool.
_measured_cursor = cache(measured.ExportingCursorWrapper)


def _was_hung_up(connection: psycopg.Connection) -> bool:
    # The server says nothing on an idle connection but goodbye. The pool's own check costs
    # a round trip for each use, and sleeps longer after each dead connection that it finds.
    poller = select.poll()
    poller.register(connection.fileno(), select.POLLIN)
    return bool(poller.poll(0))


def _is_read_only(connection: psycopg.Connection) -> bool:
    """After a failover, the old server may go on answering. It reports these two unasked."""
    names = ("in_hot_standby", "default_transaction_read_only")
    return not connection.closed and "on" in map(connection.info.parameter_status, names)
