"""A step goes on after its worker has lost the job, until it next needs the lease."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor

from jobs.lib.db import released_connection
from jobs.models import Job
from jobs.services.control import abort_job
from jobs.services.permissions import SYSTEM
from jobs.storage.leases import LeaseLost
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
