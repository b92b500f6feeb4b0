import logging
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.db import connection

from jobs import signals
from jobs.runtime.execution import run_job
from jobs.runtime.shutdown import shutdown
from jobs.services.control import abort_job
from jobs.services.permissions import Caller
from tests.support.fixtures_workers import RUDE_MANIFEST, Held
from tests.support.waiting import wait_until


@pytest.mark.parametrize("graph", ["async_steps", "calls_late"])
def test_an_aborted_job_frees_its_slot_spends_no_more_and_is_no_fault(
    run, graph, tmp_path, settings, caplog, openai_server
):
    settings.AGENTOPS_GRAPHS = RUDE_MANIFEST
    settings.AGENTOPS_DRAIN_SECONDS = 0
    job = Held(tmp_path / "job", graph, {}, {"deliver": False})

    def is_left_running():
        return any(each.job.pk == job.pk for each in shutdown.leftovers)

    with ThreadPoolExecutor(1) as slots:
        slot = slots.submit(run_job, job.pk)
        job.wait_for_steps("01")
        abort_job(
            job_id=job.pk, caller=Caller(app_user_details={"identity": "ann"}), reason="interrupt"
        )
        slot.result(10)

    if graph == "calls_late":
        assert is_left_running()
        assert not any(each.weight for each in shutdown.leftovers if each.job.pk == job.pk)
        job.gate.touch()
    wait_until(lambda: not is_left_running())
    assert (job.begun, openai_server.requests) == ("01", [])
    assert [each.message for each in caplog.records if each.levelno >= logging.WARNING] == []


def test_a_result_that_the_database_refuses_fails_the_job_with_the_cause(run):
    def refuse_a_result(job, **kwargs):
        if job.output:
            connection.cursor().execute("SELECT 1 / 0")

    signals.job_finishing.connect(refuse_a_result)
    try:
        job = run("echo")
    finally:
        signals.job_finishing.disconnect(refuse_a_result)

    assert job.error_message.endswith("would not store the result of the job: division by zero.")
