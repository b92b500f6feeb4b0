"""The entry point of `agentops` and manage.py."""

import gc
import os
import shutil
import signal
import sys
import threading
import traceback
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

import psycopg
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.management import BaseCommand, CommandError, ManagementUtility
from django.db import OperationalError, connections
from redis import Redis, RedisError

from agentops_site import __version__
from agentops_site.database.schema import require_schema
from agentops_site.embedded import EmbeddedServerError, configured_servers
from agentops_site.embedded.postgres import find_program, tls_environment
from agentops_site.serving.children import end_with_parent
from jobs.errors import DomainError
from jobs.lib.redis_cluster import is_clustered
from jobs.privacy.masked_output import mask_output
from jobs.privacy.redaction import mask_text

# These need no tables, or must work on a database that is behind.
WITHOUT_SCHEMA = {
    "backup",
    "check",
    "collectstatic",
    "dbshell",
    "diffsettings",
    "findstatic",
    "makemigrations",
    "migrate",
    "optimizemigration",
    "restore",
    "sendtestemail",
    "serve",
    "showmigrations",
    "spectacular",
    "sqlmigrate",
    "squashmigrations",
    "startapp",
}
# What these write is a log.
SERVERS = {"serve", "worker", "rqworker", "rqworker-pool", "scheduler"}


class Utility(ManagementUtility):
    def fetch_command(self, subcommand: str) -> BaseCommand:
        command = super().fetch_command(subcommand)
        # What is loaded by now stays, so no collection need walk it, not even the one at exit.
        gc.freeze()
        gc.enable()
        if self.argv[1] != "help" and {"-h", "--help"}.isdisjoint(self.argv):
            _prepare_for(subcommand)
        if subcommand in SERVERS:
            mask_output()
        return command


def _prepare_for(subcommand: str) -> None:
    if subcommand == "serve":
        _refuse_clustered_redis()
    elif subcommand == "dbshell":
        configured_servers().attach()
        if not shutil.which("psql"):
            os.environ["PATH"] += f"{os.pathsep}{find_program('psql').parent}"
            os.environ.update(tls_environment())
    elif subcommand not in WITHOUT_SCHEMA:
        _refuse_clustered_redis()
        require_schema()
        connections.close_all()


def _refuse_clustered_redis() -> None:
    if settings.AGENTOPS_EMBEDDED["valkey"]:
        return
    # A Redis that is away stops nothing: workers read the rows until it is back.
    with suppress(RedisError), Redis.from_url(settings.REDIS_URL) as client:
        if is_clustered(client):
            raise ImproperlyConfigured(
                "REDIS_URL is a cluster, which refuses the queue's commands on several keys "
                "(CROSSSLOT). Use a Redis with cluster mode off; a small one is enough."
            )


def main() -> None:
    if sys.argv[1:] in (["--version"], ["version"]):
        print(__version__)
        return
    # Graph steps make objects by the thousand, and nearly all end by themselves.
    # The older generations follow sooner than by default, or finished jobs would pile up there.
    gc.set_threshold(30_000, 2, 2)
    gc.disable()  # Until the command is loaded.
    # Or NumPy's import would keep a thread spinning on each core, for a tenth of a second.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "agentops_site.settings")
    # An orderly exit, unlike the default, stops the embedded servers.
    for ending in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(ending) == signal.SIG_DFL:
            signal.signal(ending, lambda number, frame: sys.exit(128 + number))
    end_with_parent()
    try:
        # Left to itself, Django reports a faulty setting as an unknown command.
        settings.INSTALLED_APPS  # noqa: B018
        sys.excepthook = lambda kind, error, trace: _print_traceback(error)
        threading.excepthook = lambda failure: _print_traceback(failure.exc_value)
        import_module("agentops_site.settings.base").env.warn_of_unknown_names()
        Utility().execute()
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except (CommandError, DomainError, EmbeddedServerError, ImproperlyConfigured) as error:
        if "--traceback" in sys.argv:
            raise
        _give_up(str(error))
    except (OperationalError, psycopg.OperationalError) as error:
        if "--traceback" in sys.argv:
            raise
        _give_up(f"cannot use the database: {' '.join(str(error).split())}")


def _print_traceback(error: BaseException | None) -> None:
    if error is not None and not isinstance(error, SystemExit):
        sys.stderr.write(mask_text("".join(traceback.format_exception(error))))


def _give_up(cause: str) -> NoReturn:
    print(f"Error: {mask_text(cause)}", file=sys.stderr)
    # From run_evals, 1 says that the agent got worse.
    sys.exit(2 if sys.argv[1:2] == ["run_evals"] else 1)
