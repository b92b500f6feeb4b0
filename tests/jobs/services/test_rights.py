from decimal import Decimal
from functools import partial

import pytest

from agentops_site.access.roles import Role, ensure_user
from jobs.costs.models import SpendingCap
from jobs.errors import Conflict, Forbidden, InvalidInput, LimitReached
from jobs.models import Job, SpendingLimit
from jobs.review.intake import send_to_review
from jobs.review.services import decide
from jobs.runtime.inline import run_here
from jobs.services import retention
from jobs.services.control import cancel_job, pause_job, resume_job
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.questions import answer_question
from jobs.services.replays import continue_job, replay_job


@pytest.fixture
def reviewer(db):
    user = ensure_user(username="rita", role=Role.REVIEWER)
    SpendingLimit.objects.create(user=user, ceiling_usd=Decimal("0.01"))
    return user


def history(api, job):
    return [(each["action"], each["by"]) for each in api.get(f"/jobs/{job.pk}/history").json()]


def test_a_replay_must_fit_the_limits_of_whoever_asks_and_records_them(run, api, api_as, reviewer):
    job, as_reviewer = run("echo"), api_as("rita", Role.REVIEWER)

    too_much = as_reviewer.post(f"/jobs/{job.pk}/replay", {"input": {}, "max_cost_usd": 9000})
    replay = as_reviewer.post(f"/jobs/{job.pk}/replay", {}).json()

    assert (too_much.status_code, too_much.json()["error"]["field"]) == (400, "max_cost_usd")
    assert (replay["created_by"], replay["max_cost_usd"]) == ("rita", 0.01)
    assert api.get(f"/jobs/{job.pk}").json()["created_by"] == "member"
    assert history(api, job) == [("replayed", "rita")]


def test_a_rerun_must_fit_the_reviewers_limits_and_the_owners(run, member, reviewer):
    item = send_to_review(job_id=run("echo").pk)
    SpendingLimit.objects.create(user=member, ceiling_usd=Decimal("0.001"))

    for budget, ceiling in (("9000", "0.001"), ("0.005", "0.001")):
        with pytest.raises(InvalidInput, match=f"ceiling of \\${ceiling}"):
            decide(
                item_id=item.pk,
                caller=Caller(reviewer),
                verdict="rerun",
                max_cost_usd=Decimal(budget),
            )


def test_a_replay_counts_under_the_cap_of_whoever_asks_and_stops_at_it(
    run, member, admin_user, openai_server
):
    job = run("calls_and_asks")
    SpendingCap.objects.create(scope="user", period="day", limit_usd=100)
    own = SpendingCap.objects.create(
        scope="user", subject=admin_user.username, period="day", limit_usd=Decimal("1e-6")
    )

    stopped = run_here(replay_job(job_id=job.pk, caller=Caller(admin_user)).pk)

    assert (stopped.error_code, len(openai_server.ledger)) == ("budget_exceeded", 1)
    assert f"for user {admin_user.username}" in stopped.error_message
    Job.objects.filter(pk=stopped.pk).update(running_cost_usd=own.limit_usd)
    with pytest.raises(LimitReached, match=f"for user {admin_user.username}"):
        replay_job(job_id=job.pk, caller=Caller(admin_user))
    assert run_here(replay_job(job_id=job.pk, caller=Caller(member)).pk).status == "waiting"


def test_the_history_says_who_did_what_and_leaves_out_what_was_refused(
    run, api, member, reviewer, client
):
    job = run("asks")
    with pytest.raises(Conflict):
        pause_job(job_id=job.pk, caller=Caller(reviewer))
    answer_question(job_id=job.pk, answer=1, caller=Caller(member), deliver=False)
    pause_job(job_id=job.pk, caller=Caller(reviewer))
    resume_job(job_id=job.pk, caller=Caller(member))
    cancel_job(job_id=job.pk, caller=Caller(reviewer))
    decide(
        item_id=send_to_review(job_id=job.pk).pk,
        caller=Caller(reviewer),
        verdict="corrected",
        output={"a": 1},
    )

    assert history(api, job) == [
        *(("answered", "member"), ("paused", "rita"), ("resumed", "member")),
        *(("cancelled", "rita"), ("corrected", "rita")),
    ]
    client.force_login(reviewer)
    assert "Paused by rita" in client.get(f"/admin/jobs/job/{job.pk}/change/").text


@pytest.mark.parametrize(
    "service",
    [
        *(pause_job, resume_job, cancel_job, replay_job),
        *(continue_job, partial(answer_question, answer=1), retention.erase_job),
    ],
)
def test_a_service_refuses_a_stranger_whoever_calls_it(run, service):
    job = run("asks")

    with pytest.raises(Forbidden):
        service(job_id=job.pk, caller=Caller(ensure_user(username="stranger")))
    with pytest.raises(Forbidden):
        service(job_id=job.pk, caller=Caller(app_user_details={"identity": "member"}))


def test_resume_takes_an_update_and_names_what_else_it_was_sent(run, api):
    job = run("breakpoint_graph", {"text": "old"})
    path = f"/jobs/{job.pk}/resume"

    unknown = api.post(path, {"update": {"txet": "new"}})
    response = api.post(path, {"update": {"text": "new"}, "answer": 1})

    assert (unknown.status_code, unknown.json()["error"]["field"]) == (400, "update")
    assert (response.status_code, response["AgentOps-Ignored"]) == (204, "answer")
    assert run_here(job.pk).output["text"].lower() == "new"
    assert history(api, job) == [("edited", "member"), ("resumed", "member")]


def test_resume_still_takes_a_body_that_is_not_json(run, api):
    job = run("breakpoint_graph")

    response = api.post(f"/jobs/{job.pk}/resume", "go=1", content_type="text/plain")

    assert (response.status_code, response["AgentOps-Ignored"]) == (204, "body")


def test_a_job_that_its_budget_stopped_goes_on_and_keeps_its_answer(
    run, api, openai_server, client, reviewer
):
    job = run("calls_and_asks")
    Job.objects.filter(pk=job.pk).update(max_cost_usd=0)
    answer_question(job_id=job.pk, answer="yes", caller=SYSTEM, deliver=False)
    assert run_here(job.pk).error_code == "budget_exceeded"
    client.force_login(reviewer)
    assert "Go on with $0.01 more" in client.get(f"/admin/jobs/job/{job.pk}/change/").text

    following = api.post(f"/jobs/{job.pk}/continue", {"max_cost_usd": 1}).json()

    assert (run_here(following["id"]).status, len(openai_server.ledger)) == ("completed", 2)
    assert api.post(f"/jobs/{following['id']}/continue").status_code == 409
