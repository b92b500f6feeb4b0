from concurrent.futures import ThreadPoolExecutor

import pytest
from django.utils import timezone

from jobs.errors import Conflict
from jobs.lib.db import released_connection
from jobs.runtime.inline import run_here
from jobs.services.permissions import SYSTEM
from jobs.services.questions import answer_question
from jobs.services.sweeps import expire_questions


def answer(api, job, value, **more):
    return api.post(f"/jobs/{job.pk}/answer", {"answer": value, **more})


def pass_the_deadline(job):
    job.questions.update(deadline=timezone.now())
    expire_questions()


@pytest.mark.parametrize("graph", ["asks", "async_asks", "nested_asks"])
@pytest.mark.parametrize("value", ["2.3", None, False, {}, {"a": [1]}])
def test_a_job_waits_for_any_json_and_goes_on(run, api, graph, value):
    job = run(graph)
    shown = api.get(f"/jobs/{job.pk}").json()
    assert (shown["status"], shown["question"]["value"]) == ("waiting", "Which version?")

    assert answer(api, job, value).status_code == 204

    job = run_here(job.pk)
    assert (job.status, job.output["done"][-1]) == ("completed", value)
    assert not job.spans.filter(status="error").exists()


def test_the_wait_is_in_the_trace_under_the_agent_that_asked(run, api):
    job = run("asks")
    answer(api, job, "2.3")
    run_here(job.pk)

    spans = api.get(f"/jobs/{job.pk}/trace").json()["spans"]

    assert [(span["kind"], span["agent"], span["status"]) for span in spans] == [
        ("step", "step", "ok"),
        ("step", "ask", "interrupted"),
        ("wait", "ask", "ok"),
        ("step", "ask", "ok"),
        ("step", "reply", "ok"),
    ]


@pytest.mark.parametrize("graph", ["asks", "nested_asks"])
def test_an_answer_is_never_taken_for_the_nodes_next_question(run, api, graph):
    job = run(graph, {"questions": ["first", "second", "third"]})

    for question in ("first", "second", "third"):
        assert [each.value for each in job.open_questions] == [question]
        answer(api, job, question.upper())
        job = run_here(job.pk)

    assert job.output["done"][-3:] == ["FIRST", "SECOND", "THIRD"]


def test_questions_asked_at_once_are_each_answered(run, api):
    job = run("asks_at_once", {"questions": ["a", "b"]})
    questions = api.get(f"/jobs/{job.pk}").json()["questions"]

    assert answer(api, job, "?").json()["error"]["field"] == "question_id"
    first, second = questions
    assert answer(api, job, second["value"] * 2, question_id=second["id"]).status_code == 204
    assert answer(api, job, "again", question_id=second["id"]).status_code == 409
    assert api.get(f"/jobs/{job.pk}").json()["question"] == first
    assert answer(api, job, first["value"] * 2).status_code == 204

    assert run_here(job.pk).output["done"] == ["aa", "bb"]


def test_of_answers_sent_at_once_one_wins(run):
    job = run("asks")

    def try_to_answer(value):
        with released_connection():
            try:
                answer_question(job_id=job.pk, answer=value, caller=SYSTEM)
            except Conflict:
                return []
        return [value]

    with ThreadPoolExecutor(6) as pool:
        winners = [value for won in pool.map(try_to_answer, "abcdef") for value in won]

    assert run_here(job.pk).output["done"] == [0, *winners]
    assert len(winners) == 1


def test_an_answer_of_the_wrong_shape_is_refused_and_the_job_still_waits(run, api):
    job = run("asks_for_a_number")

    refusal = answer(api, job, "many")

    assert refusal.status_code == 400
    assert "'many' is not of type 'integer'" in refusal.json()["error"]["message"]
    assert answer(api, job, 3).status_code == 204
    assert run_here(job.pk).output["done"] == [3]


def test_an_unanswered_job_fails_only_at_its_deadline(run, api):
    job = run("asks")
    expire_questions()
    assert run_here(job.pk).status == "waiting"

    pass_the_deadline(job)

    assert run_here(job.pk).error_code == "answer_timeout"
    assert answer(api, job, "late").status_code == 409


@pytest.mark.parametrize("default", ["latest", False])
def test_an_unanswered_job_goes_on_with_its_default_answer(run, default):
    job = run("asks", default_answer=default)

    pass_the_deadline(job)

    assert run_here(job.pk).output["done"] == [0, default]


def test_a_job_that_may_not_wait_never_does(run):
    assert run("asks", interactive=False).error_code == "answer_timeout"
    assert run("asks", interactive=False, default_answer="x").status == "completed"
