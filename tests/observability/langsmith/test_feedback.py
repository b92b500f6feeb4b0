from uuid import UUID, uuid4

import pytest

from jobs.models import Job
from jobs.outbox.models import Message
from jobs.outbox.services import send_again
from jobs.review.services import decide
from jobs.services.permissions import Caller
from observability.alerts.signals import job_tagged
from observability.langsmith.experiments import Score, mirror_score


@pytest.fixture
def rate(api, deliver):
    def give(job, positive, comment=None):
        body = {"positive": positive, "comment": comment}
        assert api.post(f"/jobs/{job.pk}/feedback", body).status_code == 204
        deliver()

    return give


@pytest.fixture
def queue(server, settings):
    settings.LANGSMITH_REVIEW_QUEUE_ID = UUID(server.queue_id)
    return server.queue_items


def scores(server):
    return sorted((each["key"], each.get("score")) for each in server.feedback.values())


@pytest.mark.parametrize("is_chosen", [False, True])
def test_feedback_extends_the_paid_retention_only_by_choice(
    server, traced, rate, settings, is_chosen
):
    if is_chosen:
        settings.AGENTOPS_LANGSMITH_EXTEND_RETENTION = True
    rate(traced("echo"), True)

    (feedback,) = server.feedback.values()
    assert feedback["extend_trace_retention"] is is_chosen


def test_a_thumbs_up_is_a_rating_of_one_with_its_comment(server, traced, rate):
    job = traced("echo")
    rate(job, True, "Spot on")

    (feedback,) = server.feedback.values()
    assert (feedback["key"], feedback["score"]) == ("user_rating", 1)
    assert (feedback["comment"], feedback["run_id"]) == ("Spot on", str(job.pk))


def test_a_thumbs_down_brings_an_unsampled_job_its_trace_and_a_place_in_the_queue(
    server, settings, traced, rate, queue, tree
):
    settings.LANGSMITH_TRACING_SAMPLING_RATE = 0
    job = traced("echo")
    rate(job, False)

    assert scores(server) == [("needs_review", 0), ("user_rating", -1)]
    assert tree(job) == ["echo", "echo/reply", "echo/sent to review"]
    assert [item["run_id"] for item in queue] == [str(job.pk)]


def test_a_changed_rating_replaces_the_earlier_one(server, traced, rate):
    job = traced("echo")
    rate(job, False, "Wrong")
    rate(job, True)

    rating = next(each for each in server.feedback.values() if each["key"] == "user_rating")
    assert (len(server.feedback), rating["score"], rating["comment"]) == (2, 1, None)


def test_a_reviewers_scores_and_correction_are_mirrored(server, traced, reviewer, rubric, deliver):
    job = traced("echo", {"confidence": 0.1})
    key = rubric[0].key
    decide(
        item_id=job.review_items.get().pk,
        caller=Caller(reviewer),
        verdict="corrected",
        output={"text": "Better"},
        scores={key: 2},
        note="Too loud",
    )
    deliver()

    verdict, score = server.feedback.values()
    assert (verdict["key"], verdict["value"], verdict["comment"]) == (
        "review",
        "corrected",
        "Too loud",
    )
    assert verdict["correction"] == {"text": "Better"}
    assert (score["key"], score["score"]) == (f"review_{key}", 2)


def test_a_quality_score_names_its_scorer(server, traced, deliver):
    mirror_score(job=traced("echo"), score=Score("quality_score", 4, "Clear", "judge v1"))
    deliver()

    (feedback,) = server.feedback.values()
    assert (feedback["key"], feedback["score"]) == ("quality_score", 4)
    assert feedback["feedback_source"]["metadata"] == {"scorer": "judge v1"}


def test_retries_and_sending_again_create_no_duplicates(server, traced, rate, queue, deliver):
    job = traced("echo")
    server.lose_answers.extend([502] * 5)
    rate(job, False)
    for _ in range(5):
        deliver()
    send_again(messages=Message.objects.all())
    deliver()

    assert (len(server.runs), len(server.feedback), len(queue)) == (3, 2, 1)
    assert set(Message.objects.values_list("status", flat=True)) == {"delivered"}


def test_feedback_waits_for_a_run_that_langsmith_does_not_show_yet(server, traced, api, deliver):
    job = traced("echo")
    server.unseen.add(str(job.pk))
    api.post(f"/jobs/{job.pk}/feedback", {"positive": True})
    other = traced("echo")
    assert (server.feedback, len(server.trace(other.pk))) == ({}, 2)

    server.unseen.clear()
    deliver()

    assert scores(server) == [("user_rating", 1)]


def test_a_wrong_queue_id_holds_up_nothing_else(server, settings, traced, rate):
    settings.LANGSMITH_REVIEW_QUEUE_ID = uuid4()
    rate(traced("echo"), False)

    assert len(server.feedback) == 2
    assert "404" in Message.objects.get(status="pending").last_error


def tag_slow(job):
    job.tags = ["slow"]
    job.save(update_fields=["tags"])
    job_tagged.announce(Job, job=job, tag="slow")


def test_the_slow_tag_reaches_the_root_before_or_after_it_was_sent(server, traced, run, deliver):
    jobs = [traced("echo"), run("echo")]
    for job in jobs:
        tag_slow(job)
    deliver()

    for job in jobs:
        assert server.runs[str(job.pk)]["tags"] == [f"job:{job.pk}", "graph:echo", "slow"]


def test_slow_becomes_feedback_where_an_ended_run_cannot_be_changed(server, traced, deliver):
    server.lets_ended_runs_change = False
    tag_slow(traced("echo"))
    deliver()

    assert scores(server) == [("slow", 1)]
