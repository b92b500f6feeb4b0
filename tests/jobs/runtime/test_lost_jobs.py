"""A step goes on after its worker has lost the job, until it next needs the lease."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from decimal import Decimal

import pytest
from django.db import OperationalError
from langgraph.config import get_store

from jobs.costs.caps import accounts_of
from jobs.costs.models import SpendingCap
from jobs.lib.db import released_connection
from jobs.models import Job, StoreItem
from jobs.services.control import abort_job
from jobs.services.permissions import SYSTEM
from jobs.storage.leases import LeaseLost
from jobs.storage.store import Store
from tests.fakes.providers import Answer
from tests.jobs.costs import clients

PATIENCE = 30


def elsewhere(action):
    """On a connection of its own, as another process would."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(released_connection()(action)).result()


def abort():
    job = Job.objects.get(status="running")
    abort_job(job_id=job.pk, caller=SYSTEM, reason="user")


def late(action, gate=None):
    """A step, and the future of how its action ends."""
    ended = Future()

    def step():
        try:
            assert gate is None or gate.wait(PATIENCE)
            ended.set_result(action())
        except BaseException as error:
            ended.set_exception(error)
            raise

    return step, ended


def test_a_client_repeats_no_model_call_for_a_job_that_has_ended(run_step, provider):
    has_ended = threading.Event()

    def respond(body):
        if len(provider.requests) > 1:
            return Answer()
        elsewhere(abort)
        assert has_ended.wait(PATIENCE)
        return Answer(status=500)

    provider.responder = respond
    step, ended = late(clients.invoke(clients.openai(provider.url, max_retries=1)))

    run_step(step)
    has_ended.set()

    assert isinstance(ended.exception(PATIENCE), LeaseLost)
    assert len(provider.requests) == 1


def test_each_try_of_a_call_counts_though_the_job_is_lost_during_the_last(run_step, provider):
    def respond(body):
        elsewhere(abort)
        return Answer(10, 4000)

    provider.script(Answer(10, 4000, delay=PATIENCE))
    provider.responder = respond
    SpendingCap.objects.create(scope="graph", period="day", limit_usd=1)
    model = clients.openai(provider.url, max_tokens=4000, max_retries=1, timeout=2)
    step, ended = late(clients.invoke(model))

    (account,) = accounts_of(run_step(step))

    ended.exception(PATIENCE)
    assert len(provider.ledger) == 2
    assert account.spending().usd >= Decimal("0.08")  # Twice 4,000 tokens of gpt-4o.


@pytest.mark.parametrize("delay", ["freeze", "outage"])
def test_a_delayed_write_to_the_store_does_not_replace_a_later_one(run_step, monkeypatch, delay):
    put, delays = Store._put, [delay]

    def go_on_without_it():
        abort()
        StoreItem.objects.update(value={"by": "successor"})

    def delayed(*args):
        if StoreItem.objects.exists() and delays:
            elsewhere(go_on_without_it)
            if delays.pop() == "outage":
                raise OperationalError
        put(*args)

    monkeypatch.setattr(Store, "_put", delayed)
    step, ended = late(lambda: [get_store().put(("a",), "b", {"by": "first"}) for _ in range(2)])

    run_step(step)

    error = ended.exception(PATIENCE)
    assert StoreItem.objects.get().value == {"by": "successor"}
    assert isinstance(error, LeaseLost)
