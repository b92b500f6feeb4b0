from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pytest
from django.db import transaction
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jobs.errors import Conflict
from jobs.models import Job, Question
from jobs.runtime.execution import run_job
from jobs.runtime.inline import run_here
from jobs.services.control import cancel_job, pause_job, resume_job
from jobs.services.lifecycle import fail, finish, hand_on, lock_job
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.questions import answer_question, ask_questions, give_up_waiting
from jobs.services.submission import submit_job
from jobs.states import NEXT_STATUSES, ErrorCode, JobStatus
from jobs.storage.leases import claim
from observability.models import JobTraceSummary
from tests.support.factories import JobFactory
from tests.support.waiting import wait_until


@pytest.fixture(params=["steps", "async_steps"])
def held(request, run, member, tmp_path):
    """A job of four steps, held in its second. `held.release()` returns it once it has stopped."""
    gate, log = tmp_path / "gate", tmp_path / "log"
    input = {"steps": 4, "gates": {"1": str(gate)}, "log": str(log)}
    job = submit_job(caller=Caller(member), graph=request.param, input=input, deliver=False)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run_here, job.pk)
        wait_until(lambda: job.spans.filter(status="running").exists() and "1" in log.read_text())
        job.release = lambda: gate.touch() or running.result(30)
        job.begun = lambda: log.read_text().split()
        yield job
        gate.touch()


def post(api, job, action, body=None):
    return api.post(f"/jobs/{job.pk}/{action}", body)


def test_a_pause_takes_effect_at_the_next_step_and_repeats_none(api, held):
    assert post(api, held, "pause").status_code == 204
    assert (held.release().status, held.begun()) == ("paused", ["0", "1"])

    assert post(api, held, "resume").status_code == 204

    job = run_here(held.pk)
    assert (job.output["done"], held.begun()) == ([0, 1, 2, 3], ["0", "1", "2", "3"])
    assert set(job.spans.values_list("status", flat=True)) == {"ok"}


def test_a_pause_can_be_taken_back_before_it_takes_effect(api, held):
    post(api, held, "pause")

    assert post(api, held, "resume").status_code == 204
    assert held.release().status == "completed"


def test_a_cancelled_job_starts_no_further_step(api, held):
    assert post(api, held, "cancel").status_code == 204

    job = held.release()

    assert (job.status, job.summary.nodes_executed, held.begun()) == ("cancelled", 2, ["0", "1"])


def test_cancelling_a_waiting_job_withdraws_its_question(run, api):
    job = run("asks")

    post(api, job, "cancel")

    assert job.questions.get().outcome == "withdrawn"
    assert api.get(f"/jobs/{job.pk}").json()["question"] is None


@pytest.mark.parametrize("action", ["pause", "resume", "cancel"])
def test_a_finished_job_refuses_with_its_state(run, api, action):
    response = post(api, run("echo"), action)

    assert response.status_code == 409
    assert "completed" in response.json()["error"]["message"]


def test_a_late_queue_entry_changes_nothing(run):
    job = run("steps")
    before = Job.objects.values().get(), job.spans.count(), job.events.count()

    run_job(job.pk)

    assert (Job.objects.values().get(), job.spans.count(), job.events.count()) == before


def test_a_replay_goes_on_from_any_checkpoint_and_leaves_the_original(run, api, tmp_path):
    log = tmp_path / "log"
    original = run("steps", {"steps": 3, "log": str(log)})
    before = api.get(f"/jobs/{original.pk}").json()
    checkpoints = api.get(f"/jobs/{original.pk}/checkpoints").json()
    assert [each["next"] for each in checkpoints] == [[], ["step"], ["step"], ["step"], []]

    for checkpoint, steps in zip(checkpoints, ["012", "012", "12", "2", ""], strict=True):
        log.write_text("")
        body = {"checkpoint_id": checkpoint["checkpoint_id"]}
        replay = run_here(post(api, original, "replay", body).json()["id"])
        assert (replay.output, replay.replay_of) == (original.output, original)
        assert log.read_text().split() == list(steps)

    assert api.get(f"/jobs/{original.pk}").json() == before
    assert api.get(f"/jobs/{original.pk}/checkpoints").json() == checkpoints


def test_a_replay_takes_a_new_input_budget_and_guidance(run, api):
    body = {"input": {"text": "b"}, "max_cost_usd": 1.5, "guidance": "Look again"}

    response = post(api, run("echo", {"text": "a"}), "replay", body)

    assert (response.status_code, response.json()["max_cost_usd"]) == (202, 1.5)
    output = run_here(response.json()["id"]).output
    assert (output["text"], output["guidance"]) == ("B", "Look again")


def test_a_replay_from_anothers_checkpoint_is_refused(run, api):
    response = post(api, run("echo"), "replay", {"checkpoint_id": run("echo").checkpoint_id})

    assert (response.status_code, response.json()["error"]["field"]) == (400, "checkpoint_id")
    assert Job.objects.count() == 2


def _while(status, change):
    def move(job_id):
        with transaction.atomic():
            if (job := lock_job(job_id)).status == status:
                change(job)

    return move


MOVES = {
    "claim": claim,
    "pause": lambda job_id: pause_job(job_id=job_id, caller=SYSTEM),
    "resume": lambda job_id: resume_job(job_id=job_id, caller=SYSTEM),
    "cancel": lambda job_id: cancel_job(job_id=job_id, caller=SYSTEM),
    "answer": lambda job_id: answer_question(job_id=job_id, answer=1, caller=SYSTEM),
    "expire": _while("waiting", give_up_waiting),
    "hand on": _while("running", hand_on),
    "ask": _while("running", lambda job: ask_questions(job, [Question(interrupt_id="i")])),
    "complete": _while("running", lambda job: finish(job, JobStatus.COMPLETED)),
    "fail": _while("running", lambda job: fail(job, ErrorCode.GRAPH_ERROR, "no")),
}


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from([*MOVES, "claim", "claim", "ask"]), min_size=4, max_size=12))
def test_any_order_of_moves_keeps_to_the_state_machine(db, moves):
    job, was_cancelled = JobFactory(owner=None), False

    for move in moves:
        try:
            MOVES[move](job.pk)
        except Conflict:
            continue
        was_cancelled |= move == "cancel"
        job.refresh_from_db()
        assert JobTraceSummary.objects.filter(job=job).exists() == job.is_final
        assert job.questions.filter(closed_at=None).exists() == (job.status == "waiting")
        assert not was_cancelled or job.status in ("running", "cancelled")

    events = job.events.filter(kind="status").order_by("id")
    statuses = ["queued", *(event.data["status"] for event in events)]
    assert statuses[-1] == job.status
    assert all(new in NEXT_STATUSES[old] for old, new in pairwise(statuses))
