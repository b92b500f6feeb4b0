"""A step goes on after its worker has lost the job, until it next needs the lease."""

import asyncio
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from decimal import Decimal

import pytest
from django.db import OperationalError
from langgraph.config import get_store
from langgraph_sdk import get_client

from jobs.costs.caps import accounts_of
from jobs.costs.models import SpendingCap
from jobs.lib.db import released_connection
from jobs.models import Job, StoreItem
from jobs.runtime import attempt
from jobs.services.control import abort_job
from jobs.services.permissions import SYSTEM
from jobs.storage import heartbeat
from jobs.storage.leases import Lease, LeaseLost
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


@pytest.mark.parametrize("graph", ["blocking", "async"])
@pytest.mark.parametrize(
    "send",
    [
        lambda client: client.runs.create(None, "step", input={}),
        lambda client: client.store.put_item(["a"], "b", {}),
    ],
    ids=["run", "item"],
)
def test_a_step_that_is_left_behind_changes_nothing_through_the_sdk(run_step, send, graph):
    has_ended = threading.Event()
    go_on, ended = late(lambda: asyncio.run(send(get_client())), has_ended)

    def step():
        elsewhere(abort)
        go_on()

    async def async_step():
        await asyncio.to_thread(step)

    run_step(step if graph == "blocking" else async_step)
    has_ended.set()

    error = ended.exception(PATIENCE)
    assert (Job.objects.count(), StoreItem.objects.count()) == (1, 0)
    assert isinstance(error, LeaseLost)


def test_an_async_step_that_thaws_starts_no_run_before_its_next_heartbeat(run_step, monkeypatch):
    monkeypatch.setattr(heartbeat._Heartbeat, "_beat", lambda *args: None)
    monkeypatch.setattr(Lease, "is_in_doubt", True)
    monkeypatch.setattr(attempt, "LONGEST_UNSTORED_SECONDS", PATIENCE)

    async def step():
        elsewhere(abort)
        await get_client().runs.create(None, "step", input={})

    run_step(step)

    assert Job.objects.count() == 1


def test_a_step_that_is_left_behind_may_still_cancel_its_child(run_step):
    has_ended, children = threading.Event(), []

    def cancel():
        ids = children[0]["thread_id"], children[0]["run_id"]
        asyncio.run(get_client().runs.cancel(*ids))

    go_on, ended = late(cancel, has_ended)

    def step():
        children.append(asyncio.run(get_client().runs.create(None, "step", input={})))
        elsewhere(abort)
        go_on()

    run_step(step)
    has_ended.set()

    ended.result(PATIENCE)
    assert Job.objects.get(pk=children[0]["run_id"]).status == "cancelled"


def test_a_task_that_a_finished_graph_did_not_await_may_start_a_run(run_step):
    has_ended, tasks = threading.Event(), []
    go_on, ended = late(
        lambda: asyncio.run(get_client().runs.create(None, "step", input={})), has_ended
    )

    async def step():
        tasks.append(asyncio.get_running_loop().create_task(asyncio.to_thread(go_on)))

    assert run_step(step).status == "completed"
    has_ended.set()

    assert ended.result(PATIENCE)["status"] == "pending"
