from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta

import pytest
from django.db import IntegrityError, transaction
from django.utils import timezone
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jobs.errors import Conflict
from jobs.lib.db import released_connection
from jobs.models import Cron, Job
from jobs.runtime.execution import run_job
from jobs.runtime.inline import run_here
from jobs.services.assistants import find_assistant
from jobs.services.control import abort_job, cancel_job, pause_job, resume_job
from jobs.services.crons import create_cron, fire_due_crons
from jobs.services.lifecycle import hand_on, lock_job
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.state import read_state
from jobs.services.threads import create_thread
from jobs.services.turns import unfinished_jobs
from observability.ledger.models import Entry
from tests.support.factories import JobFactory


def notes_of(thread):
    thread.refresh_from_db()
    return read_state(caller=Caller(thread.owner), thread=thread).values["notes"]


def crash_in_its_wait(job, gate, *, times=1):
    """Take the job from its worker as recovery does, and let another finish it."""
    with ThreadPoolExecutor() as pool:
        first = pool.submit(released_connection()(run_job), job.pk)
        gate.wait_for("waiting", times)
        with transaction.atomic():
            hand_on(lock_job(job.pk), crashes=1)
        first.result(timeout=60)
    gate.open()
    return run_here(job.pk)


def test_the_database_lets_one_job_work_on_a_thread(thread):
    JobFactory(thread=thread)

    with pytest.raises(IntegrityError, match="job_one_at_work_per_thread"):
        JobFactory(thread=thread)


def test_after_a_crash_the_input_is_in_the_thread_once(turn, thread, gate):
    turn(thread, "notes", input={"notes": []})
    job = turn(thread, "slow_notes", input=gate.input | {"notes": ["said"]}, to_its_end=False)

    crash_in_its_wait(job, gate)

    assert notes_of(thread) == ["one", "two", "said", "one", "wait", "two"]


@pytest.mark.parametrize("graph", ["nested_ask", "ask_in_turn"])
def test_after_a_crash_an_answer_is_not_lost_and_reaches_no_later_question(
    turn, thread, gate, graph
):
    turn(thread, graph, input=gate.input)
    job = turn(
        thread, graph, command={"resume": "yes", "update": {"notes": ["edit"]}}, to_its_end=False
    )

    job = crash_in_its_wait(job, gate)

    assert [question.value for question in job.open_questions] == ["second?"]
    assert notes_of(thread).count("edit") == 1
    turn(thread, graph, command={"resume": "no"})
    assert notes_of(thread)[-1] in ({"second": "no"}, ["yes", "no"])


@pytest.mark.parametrize("stop", [{"interrupt_before": ["two"]}, {"interrupt_after": ["one"]}])
def test_a_crash_at_a_breakpoint_does_not_pass_it(turn, thread, stop):
    job = turn(thread, "notes", input={"notes": []}, **stop)
    job.summary.delete()
    Entry.objects.filter(job=job).delete()
    Job.objects.filter(pk=job.pk).update(status="queued", finished_at=None)

    assert run_here(job.pk).status == "completed"

    assert (notes_of(thread), thread.status) == (["one"], "interrupted")


def test_runs_that_arrive_at_once_all_get_their_turn_and_only_one_passes_reject(
    turn, thread, member
):
    find_assistant(Caller(member), "notes")

    @released_connection()
    def submit(number):
        strategy = "enqueue" if number >= 6 else "reject"
        try:
            return turn(
                thread,
                "notes",
                input={"notes": [number]},
                multitask_strategy=strategy,
                to_its_end=False,
            )
        except Conflict:
            return None

    with ThreadPoolExecutor(6) as pool:
        assert len(list(filter(None, pool.map(submit, range(6))))) == 1
        list(pool.map(submit, range(6, 12)))
    while job := unfinished_jobs(thread.pk).exclude(lane="").first():
        run_here(job.pk)

    assert len([each for each in notes_of(thread) if isinstance(each, int)]) == 7
    assert thread.status == "idle"


MOVES = st.sampled_from(
    ["enqueue", "interrupt", "rollback", "work", "pause", "resume", "cancel", "abort"]
)


@settings(max_examples=25, suppress_health_check=list(HealthCheck))
@given(moves=st.lists(st.tuples(MOVES, st.integers(0, 9)), max_size=10))
def test_whatever_is_done_a_thread_holds_each_completed_turn_once(turn, member, moves):
    thread, jobs = create_thread(caller=Caller(member))[0], []
    controls = {
        "pause": pause_job,
        "resume": resume_job,
        "cancel": cancel_job,
    }
    for move, which in [("enqueue", 0), *moves]:
        if move in ("enqueue", "interrupt", "rollback"):
            jobs.append(
                turn(
                    thread,
                    "notes",
                    input={"notes": [len(jobs)]},
                    multitask_strategy=move,
                    to_its_end=False,
                )
            )
        job = jobs[which % len(jobs)]
        with suppress(Conflict):
            if move in controls:
                controls[move](job_id=job.pk, caller=Caller(member))
            elif move == "abort":
                abort_job(job_id=job.pk, caller=SYSTEM, reason="user")
            elif move == "work":
                run_job(job.pk)
    while unfinished := list(unfinished_jobs(thread.pk)):
        for job in unfinished:
            with suppress(Conflict):
                resume_job(job_id=job.pk, caller=Caller(member))
            run_job(job.pk)

    done = thread.jobs.filter(status="completed").order_by("finished_at")
    thread.refresh_from_db()
    assert (thread.values or {"notes": []})["notes"][::3] == [job.input["notes"][0] for job in done]
    assert thread.status == "idle"


def test_a_cron_fires_once_however_many_schedulers_run(turn, member):
    caller = Caller(member)
    cron = create_cron(
        caller=caller,
        assistant=find_assistant(caller, "notes"),
        thread=None,
        schedule="0 0 1 1 *",
        payload={"input": {}},
    )
    Cron.objects.update(next_run_at=timezone.now() - timedelta(days=800))

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda _: released_connection()(fire_due_crons)(), range(6)))

    assert [job.options["cron_id"] for job in Job.objects.all()] == [str(cron.pk)]
    assert Cron.objects.get().next_run_at > timezone.now()


def test_cancelling_an_answer_before_it_runs_reopens_its_question(turn, thread):
    asked = turn(thread, "ask", input={"notes": []})
    answer = turn(thread, "ask", command={"resume": "yes"}, to_its_end=False)
    assert not asked.questions.filter(closed_at=None)

    abort_job(job_id=answer.pk, caller=Caller(app_user_details={"identity": "ada"}), reason="user")

    assert [each.value for each in asked.questions.filter(closed_at=None)] == ["sure?"]
