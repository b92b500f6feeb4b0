import itertools
from uuid import uuid4

import pytest
from django.db import IntegrityError, connection
from langgraph.graph import START, StateGraph
from langgraph.types import RetryPolicy

from jobs.graphs.spec import GraphSpec
from jobs.models import Purpose
from jobs.review import signals
from jobs.review.intake import give_feedback, review_if_doubtful, send_to_review
from jobs.review.models import Feedback, Reason, ReviewItem
from jobs.review.services import decide, reserve_next
from jobs.runtime.inline import run_here
from jobs.services.permissions import Caller
from jobs.services.questions import answer_question
from tests.fakes.openai import Reply
from tests.support.factories import JobFactory
from tests.support.graphs.plain import State


@pytest.fixture
def job(member):
    return JobFactory(owner=member, completed=True)


@pytest.mark.parametrize(
    ("input", "options", "reasons"),
    [
        ({"confidence": 0.49}, {}, [["low_confidence"]]),
        ({"confidence": 0}, {"purpose": Purpose.EXAMPLE}, [["low_confidence"]]),
        ({"confidence": 0.1, "agent_errors": ["x"]}, {}, [["low_confidence", "agent_error"]]),
        ({"confidence": 0.5}, {}, []),
        ({}, {}, []),
        ({"confidence": 0.1}, {"purpose": Purpose.EVAL}, []),
        ({"confidence": 0.1, "fail": "no"}, {}, []),
    ],
)
def test_a_doubtful_job_enters_review_as_it_completes(run, input, options, reasons):
    job = run("echo", input, **options)

    job.refresh_from_db()
    assert [item.reasons for item in job.review_items.all()] == reasons
    assert job.review_status == ("pending" if reasons else "")


def test_a_doubtful_job_enters_review_though_the_rules_fail(run, monkeypatch):
    monkeypatch.setattr("jobs.review.rules._rules_for", lambda graph: 1 / 0)

    job = run("echo", {"confidence": 0.1})

    job.refresh_from_db()
    assert (job.review_status, job.review_items.count()) == ("pending", 1)


def test_the_threshold_is_a_setting(run, settings):
    settings.AGENTOPS_REVIEW_CONFIDENCE = 0.9
    assert run("echo", {"confidence": 0.8}).review_items.exists()


def test_a_question_is_no_agent_error(run):
    job = run("asks", interactive=False, default_answer="2.3")
    assert (job.status, job.review_items.count()) == ("completed", 0)


def test_a_sound_job_costs_no_query(run, django_assert_num_queries):
    job = run("echo", {"confidence": 0.9})
    assert job.summary
    with django_assert_num_queries(0):
        review_if_doubtful(job=job, state={})


def flaky_graph():
    attempts = itertools.count()

    def fetch(state):
        if next(attempts) < state["steps"]:
            raise ConnectionError("refused")
        return {"text": "fetched"}

    def fall_back(state):
        return {"text": "made up"}

    retry = RetryPolicy(initial_interval=0.001, jitter=False, max_attempts=2)
    builder = StateGraph(State).add_node(fetch, retry_policy=retry, error_handler=fall_back)
    return builder.add_edge(START, "fetch")


FLAKY = GraphSpec("flaky", flaky_graph)


@pytest.mark.parametrize(("failures", "details"), [(1, []), (2, ["fetch: ConnectionError"])])
def test_an_error_counts_unless_a_retry_succeeds(run, settings, failures, details):
    settings.AGENTOPS_BUILT_IN_GRAPHS = [f"{__name__}.FLAKY"]

    job = run("flaky", {"steps": failures})

    assert job.status == "completed"
    assert [item.flags[0]["detail"][:22] for item in job.review_items.all()] == details


def test_a_second_rating_replaces_the_first(api, job):
    first = api.post(f"/jobs/{job.pk}/feedback", {"positive": True, "comment": None})
    assert (first.status_code, ReviewItem.objects.count()) == (204, 0)

    api.post(f"/jobs/{job.pk}/feedback/", {"positive": False, "comment": "Wrong\x00"})

    assert list(Feedback.objects.values_list("positive", "comment")) == [(False, "Wrong\ufffd")]
    assert api.get(f"/jobs/{job.pk}").json()["review_status"] == "pending"


def test_only_ones_own_finished_job_takes_a_well_formed_rating(api, member, job):
    def status(job_id, body):
        return api.post(f"/jobs/{job_id}/feedback", body).status_code

    assert status(uuid4(), {"positive": True}) == 404
    assert status(JobFactory(completed=True).pk, {"positive": True}) == 404
    assert status(JobFactory(owner=member).pk, {"positive": True}) == 409
    assert status(job.pk, {}) == status(job.pk, {"positive": "perhaps"}) == 400


def test_a_repeated_thumbs_down_does_not_reopen_a_decided_review(api, job, reviewer):
    api.post(f"/jobs/{job.pk}/feedback", {"positive": False})
    decide(item_id=job.review_items.get().pk, caller=Caller(reviewer), verdict="approved")

    api.post(f"/jobs/{job.pk}/feedback", {"positive": False})
    assert job.review_items.count() == 1
    api.post(f"/jobs/{job.pk}/feedback", {"positive": False, "comment": "Still wrong"})
    assert job.review_items.count() == 2


def test_a_failing_receiver_harms_neither_the_request_nor_other_receivers(api, job):
    heard = []

    def broken(**kwargs):
        connection.cursor().execute("SELECT 1 / 0")

    def sound(job, feedback, **kwargs):
        heard.append((job.pk, feedback.positive, Feedback.objects.count()))

    signals.feedback_given.connect(broken)
    signals.feedback_given.connect(sound)
    try:
        response = api.post(f"/jobs/{job.pk}/feedback", {"positive": True})
    finally:
        signals.feedback_given.disconnect(broken)
        signals.feedback_given.disconnect(sound)

    assert (response.status_code, heard) == (204, [(job.pk, True, 1)])


def test_a_job_has_one_open_item_with_all_of_its_reasons(api, job):
    send_to_review(job_id=job.pk, reason=Reason.LOW_SCORE, detail="2 of 5")
    api.post(f"/jobs/{job.pk}/feedback", {"positive": False, "comment": "No"})
    api.post(f"/jobs/{job.pk}/review", {"detail": "Please look"})

    item = job.review_items.get()
    assert item.reasons == ["low_score", "thumbs_down", "manual"]
    assert [flag["detail"] for flag in item.flags] == ["2 of 5", "No", "Please look"]
    with pytest.raises(IntegrityError):
        ReviewItem.objects.create(job=job)


def rate(job, user, positive):
    give_feedback(job_id=job.pk, caller=Caller(user), positive=positive)
    job.refresh_from_db()


@pytest.mark.parametrize("when", ["waiting", "answered", "ended"])
def test_a_turn_with_an_approval_has_one_item_which_has_the_reply(say, member, openai_server, when):
    openai_server.script(Reply(tool_calls=[("refund", {"order": "A", "amount": 1})]), "Done.", "Hi")
    first = say("support", "Refund A")
    if when == "waiting":
        rate(first, member, False)
    last = answer_question(job_id=first.pk, answer="approve", caller=Caller(member))
    if when == "answered":
        rate(first, member, False)
    last = run_here(last.pk)
    say(last, "Thanks")
    rate(first, member, False)
    send_to_review(job_id=last.pk)

    item = ReviewItem.objects.get()
    assert (item.job, item.reasons) == (last, ["thumbs_down", "manual"])
    assert (first.review_status, item.job.review_status) == ("", "pending")


def test_a_thumbs_up_takes_the_thumbs_down_out_of_the_queue(job, member, reviewer):
    rate(job, member, False)
    rate(job, member, True)
    assert (job.review_status, ReviewItem.objects.count()) == ("", 0)

    decide(item_id=send_to_review(job_id=job.pk).pk, caller=Caller(reviewer), verdict="rejected")
    rate(job, member, False)
    rate(job, member, True)
    assert (job.review_status, ReviewItem.objects.count()) == ("rejected", 1)


def test_a_thumbs_up_leaves_the_other_reasons(job, member, reviewer):
    for user, positive in ((member, False), (reviewer, False), (member, True)):
        rate(job, user, positive)

    assert [each["user"] for each in ReviewItem.objects.get().flags] == ["rita"]


def test_an_item_that_a_reviewer_has_opened_says_that_its_thumb_was_withdrawn(
    job, member, reviewer
):
    rate(job, member, False)
    reserve_next(caller=Caller(reviewer))

    rate(job, member, True)
    assert ReviewItem.objects.get().reasons == ["withdrawn"]
    rate(job, member, False)
    assert ReviewItem.objects.get().reasons == ["thumbs_down"]
