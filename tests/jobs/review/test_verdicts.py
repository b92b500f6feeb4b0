from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
from django.db import connection
from django.utils import timezone

from agentops_site.access.roles import Role, ensure_user
from jobs.errors import Conflict
from jobs.models import Job
from jobs.review import signals
from jobs.review.intake import send_to_review
from jobs.review.models import ReviewItem
from jobs.review.services import decide, reserve, reserve_next
from jobs.services.permissions import Caller
from tests.support.fixtures_code import CRASH


@pytest.fixture
def rita(api_as):
    return api_as("rita", Role.REVIEWER)


def verdict(client, item, name, **body):
    return client.post(f"/reviews/{item.pk}/decide", {"verdict": name, **body})


@pytest.mark.parametrize("name", ["approved", "rejected"])
def test_a_verdict_is_kept_announced_and_shown_on_the_job(rita, queued, rubric, name):
    item, heard = queued(), []

    def listen(job, item, **kwargs):
        heard.append((job.review_status, item.scores))

    signals.review_decided.connect(listen)
    decided = verdict(rita, item, name, scores={"tone": 4}, note="Seen").json()
    signals.review_decided.disconnect(listen)

    assert (decided["reviewer"], decided["note"], decided["verdict"]) == ("rita", "Seen", name)
    assert decided["decided_at"]
    assert heard == [(name, {"tone": 4})]
    assert rita.get(f"/jobs/{item.job_id}").json()["review_status"] == name
    assert rita.get("/reviews").json()["results"] == []
    assert rita.get(f"/reviews?verdict={name}").json()["results"] == [decided]


def test_a_correction_is_served_beside_the_original_and_outlives_an_approval(api, rita, queued):
    item = queued()
    verdict(rita, item, "corrected", output={"text": "B"})
    verdict(rita, send_to_review(job_id=item.job_id), "approved")

    job = api.get(f"/jobs/{item.job_id}").json()
    assert (job["output"], job["original_output"]) == ({"text": "B"}, {"text": "A"})
    assert job["review_status"] == "corrected"


def test_a_rerun_is_a_new_job_with_the_guidance_and_input(rita, queued):
    item = queued()

    decided = verdict(rita, item, "rerun", guidance="Shorter", input={"text": "b"}).json()

    rerun = Job.objects.get(pk=decided["rerun_job"])
    assert (rerun.guidance, rerun.input, rerun.replay_of) == ("Shorter", {"text": "b"}, item.job)


@pytest.mark.parametrize(
    ("name", "body", "field"),
    [
        ("fine", {}, "verdict"),
        ("corrected", {}, "output"),
        ("corrected", {"output": {"text": "A"}}, "output"),
        ("approved", {"output": {"text": "B"}}, "output"),
        ("rejected", {"guidance": "Shorter"}, "guidance"),
        ("approved", {"scores": {"tone": 6}}, "scores.tone"),
        ("rerun", {"scores": {"style": 3}}, "scores"),
    ],
)
def test_a_bad_decision_names_its_field_and_changes_nothing(
    rita, queued, rubric, name, body, field
):
    item = queued()

    response = verdict(rita, item, name, **body)

    assert (response.status_code, response.json()["error"]["field"]) == (400, field)
    assert Job.objects.get().review_status == "pending"


def test_a_triage_correction_keeps_the_reports_shape(rita, run, shop_repository):
    job = run("triage", {"repository": "shop", **CRASH})
    item, path = send_to_review(job_id=job.pk), job.output["relevant_files"][0]["path"]

    for output, cause in [
        ({"severity": "BAD"}, "severity"),
        ({"sevrity": "LOW"}, "sevrity"),
        ({"mode": "model"}, "mode"),
        ({"relevant_files": [{"path": "nowhere.py"}]}, "no file nowhere.py"),
        ({"relevant_files": [{"path": path, "line": 99999}]}, "has only"),
        (job.output, "Nothing was changed"),
        ([], "JSON object"),
    ]:
        assert cause in verdict(rita, item, "corrected", output=output).json()["error"]["message"]

    decided = verdict(rita, item, "corrected", output={"kind": "question"}).json()
    output = decided["job"]["output"]
    changed = {name for name in output | job.output if output[name] != job.output[name]}
    assert (output["kind"], changed) == ("question", {"kind", "ticket_draft", "draft_comment"})


def test_a_held_item_is_refused_to_others_until_the_hold_lapses(rita, queued, other_reviewer):
    item = queued()
    reserve(item_id=item.pk, caller=Caller(other_reviewer))

    assert "omar is reviewing" in verdict(rita, item, "approved").json()["error"]["message"]
    assert rita.post(f"/reviews/{item.pk}/reserve").status_code == 409
    assert rita.post("/reviews/next").status_code == 204

    ReviewItem.objects.update(held_until=timezone.now())
    assert rita.post("/reviews/next").json()["held_by"] == "rita"


def test_a_skipped_item_goes_to_someone_else(rita, queued, other_reviewer):
    first, second = queued(), queued()
    rita.post("/reviews/next")
    rita.post(f"/reviews/{first.pk}/skip")

    assert rita.post("/reviews/next").json()["id"] == second.pk
    assert reserve_next(caller=Caller(other_reviewer)) == first


def test_a_decision_that_has_not_seen_every_reason_is_refused(api, rita, queued):
    item = queued()
    api.post(f"/jobs/{item.job_id}/feedback", {"positive": False})

    assert verdict(rita, item, "approved", revision=item.revision).status_code == 409


def test_members_cannot_review(api, queued):
    item = queued()
    reads = [api.get(f"/reviews{path}") for path in ("", "/rubric", f"/{item.pk}")]
    writes = [api.post(f"/reviews/{item.pk}/{act}") for act in ("reserve", "skip", "decide")]

    assert {each.status_code for each in [*reads, *writes, api.post("/reviews/next")]} == {403}


def test_reviewers_at_once_get_different_items_and_one_verdict_stands(transactional_db, queued):
    users = [ensure_user(username=f"r{n}", role=Role.REVIEWER) for n in range(4)]
    items, together = [queued() for _ in range(5)], Barrier(4)

    def work(user):
        try:
            together.wait()
            held = reserve_next(caller=Caller(user))
            together.wait()
            return held.pk, bool(decide(item_id=items[4].pk, caller=Caller(user), verdict="rerun"))
        except Conflict:
            return held.pk, False
        finally:
            connection.close()

    with ThreadPoolExecutor(4) as pool:
        held, won = zip(*pool.map(work, users), strict=True)

    assert (len(set(held)), sum(won), items[4].job.replays.count()) == (4, 1, 1)
