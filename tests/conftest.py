"""Each pytest process has a data folder of its own, with its own PostgreSQL and Valkey.

The test database is that folder's ordinary database, so a child process finds it unaided.
"""

import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

import django
import hypothesis
import pytest
from django.conf import settings
from django.core.management import call_command
from django.db import connection
from redis import Redis

from agentops_site.embedded import configured_servers
from tests.support.environment import isolate

assert not settings.configured, "Tests choose their own settings: unset DJANGO_SETTINGS_MODULE."
gc.set_threshold(30_000, 2, 2)  # As the `agentops` command does.
_home = tempfile.mkdtemp(prefix="agentops-test-")
atexit.register(shutil.rmtree, _home, ignore_errors=True)
isolate(_home)
gc.disable()
django.setup()
gc.freeze()
gc.enable()
settings.PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
settings.WHITENOISE_AUTOREFRESH = True  # Or each test client would list all static files.

hypothesis.settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("repeatable")

pytest_plugins = [
    f"tests.support.{path.stem}"
    for path in sorted(Path(__file__).parent.glob("support/fixtures_*.py"))
]


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    # Or pytest-django would load the settings in each worker before it has a home of its own.
    del os.environ["DJANGO_SETTINGS_MODULE"]


@pytest.fixture(scope="session")
def embedded_servers():
    """`.postgres` and `.valkey`, each with `start()`, `stop(kill=)` and `restart(kill=)`."""
    servers = configured_servers()
    servers.attach()
    yield servers
    connection.close_pool()
    servers.detach()


@pytest.fixture(scope="session")
def django_db_setup(embedded_servers, django_test_environment, django_db_blocker):
    with django_db_blocker.unblock():
        call_command("migrate", verbosity=0, run_syncdb=True, skip_checks=True)
    gc.collect()
    gc.freeze()  # What is loaded by now stays, so no collection need walk it again.


@pytest.fixture
def redis(embedded_servers):
    """A client of the emptied Valkey."""
    with Redis.from_url(settings.REDIS_URL) as client:
        client.flushall()
        yield client


@pytest.fixture(autouse=True)
def _empty_redis_beside_the_database(request):
    uses_database = {"db", "transactional_db", "live_server"} & set(request.fixturenames)
    if uses_database or request.node.get_closest_marker("django_db"):
        request.getfixturevalue("redis")


# A test that uses one of these starts processes or drives a browser.
SLOW_FIXTURES = {"stack", "served", "agent_server", "browser", "external_servers", "site"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        needed = SLOW_FIXTURES.intersection(item.fixturenames)
        if needed == {"agent_server"} and not item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.protocol)
        if needed:
            item.add_marker(pytest.mark.slow)


def pytest_addoption(parser):
    parser.addoption("--rounds", type=int, default=2, help="of generated requests")
    parser.addoption("--seed", type=int, default=1, help="of generated requests")
