import time
from collections.abc import Iterator
from contextlib import contextmanager

import psycopg
from django.conf import settings
from django.core.management import CommandError, call_command
from django.db import connection
from django.db.migrations.executor import MigrationExecutor

SCHEMA_LOCK = int.from_bytes(b"agentops")


def migrate() -> None:
    """Call this under `schema_lock`."""
    call_command("migrate", interactive=False, verbosity=0, skip_checks=True)


def require_schema() -> None:
    """Migrate the embedded database. When to migrate a shared one is its operator's choice."""
    if settings.AGENTOPS_EMBEDDED["postgres"]:
        with schema_lock():
            if _is_behind():
                migrate()
    elif _is_behind():
        raise CommandError(
            "The database at DATABASE_URL lacks migrations. Run `agentops migrate` first."
        )


@contextmanager
def schema_lock() -> Iterator[None]:
    connection.ensure_connection()
    # A connection of its own, since closing a pooled one would not release the lock.
    with psycopg.connect(**connection.get_connection_params(), autocommit=True) as holder:
        # A statement blocked on the lock would deadlock with CREATE INDEX CONCURRENTLY.
        while not holder.execute("SELECT WHERE pg_try_advisory_lock(%s)", [SCHEMA_LOCK]).rowcount:
            time.sleep(0.1)
        yield


def _is_behind() -> bool:
    executor = MigrationExecutor(connection)
    return bool(executor.migration_plan(executor.loader.graph.leaf_nodes()))
