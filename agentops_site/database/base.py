"""Django's PostgreSQL back end, with a pool that gets over a restart of the server."""

import select
from functools import cache
from typing import Any

import psycopg
from django.db.backends.postgresql import base
from django_prometheus.db.backends.postgresql import base as measured
from psycopg_pool import ConnectionPool, PoolTimeout

from agentops_site.embedded import configured_servers

PATIENCE_SECONDS = 2


class PooledWrapper(base.DatabaseWrapper):
    def get_new_connection(self, conn_params: dict[str, Any]) -> psycopg.Connection:
        configured_servers().attach()
        if not self.pool:
            direct: psycopg.Connection = super().get_new_connection(conn_params)
            return direct
        self.pool.open()
        while True:
            connection = self._borrow(conn_params)
            if not _was_hung_up(connection):
                return connection
            connection.close()
            self.pool.putconn(connection)

    def _borrow(self, conn_params: dict[str, Any]) -> psycopg.Connection:
        pool: ConnectionPool = self.pool
        try:
            return pool.getconn(timeout=PATIENCE_SECONDS)
        except PoolTimeout:
            # A busy pool is worth a long wait. A server that is away is not, and the pool
            # would not say what is wrong with it; a connection of our own does.
            psycopg.connect(**conn_params).close()
            return pool.getconn()


class DatabaseWrapper(measured.DatabaseWrapper, PooledWrapper):
    """With django-prometheus's counts of connections, queries and errors."""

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
