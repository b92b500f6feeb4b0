import json
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from decimal import Decimal

import pytest
from django.db import connection
from django.utils import timezone

from jobs.costs.models import SpendingCap
from jobs.models import Job
from jobs.services.control import cancel_job
from jobs.services.permissions import SYSTEM
from jobs.services.retention import erase_job
from jobs.triage.code.models import Repository
from jobs.triage.code.services import index_repository
from jobs.triage.github.intake import start_waiting_issues
from jobs.triage.github.issues import list_issues
from jobs.triage.github.models import GitHubRepository, Intake, Issue
from jobs.triage.issues.models import EarlierIssue
from tests.fakes.github import issues_event


@pytest.fixture
def opened(github, shop_on_github):
    return lambda title="Größe & 100% + 日本": issues_event(
        github.add_issue("acme/shop", title=title)
    )


def set_limit(usd):
    GitHubRepository.objects.update(daily_limit_usd=usd)


def end(job, *, cost, days_ago=0):
    cancel_job(job_id=job.pk, caller=SYSTEM)
    ended_at = timezone.now() - timedelta(days=days_ago)
    Job.objects.filter(pk=job.pk).update(running_cost_usd=cost, finished_at=ended_at)


def at_once(send, payloads):
    def send_and_close(payload):
        try:
            return send(payload).status_code
        finally:
            connection.close()

    with ThreadPoolExecutor(8) as pool:
        return set(pool.map(send_and_close, payloads))


@pytest.mark.parametrize("as_form", [False, True])
def test_an_opened_issue_starts_a_job_that_asks_nobody(github, opened, send_webhook, as_form):
    response = send_webhook(opened(), as_form=as_form)

    job = Job.objects.get()
    assert (response.status_code, response.json()) == (200, {"ok": True})
    assert str(job.pk) in response["X-AgentOps-Outcome"]
    assert (job.input["title"], job.interactive) == ("Größe & 100% + 日本", False)
    assert github.requests == []


@pytest.mark.parametrize(
    ("action", "of_issue", "of_event", "jobs"),
    [
        ("opened", {}, {}, 1),
        ("opened", {"body": None}, {}, 1),
        ("opened", {}, {"organization": {"login": "acme", "id": 3}}, 1),
        ("edited", {}, {"changes": {"title": {"from": "Old"}}}, 0),
        ("labeled", {"labels": [{"id": 4, "name": "bug"}]}, {"label": {"name": "bug"}}, 0),
        ("reopened", {"state_reason": "reopened"}, {}, 0),
        ("transferred", {}, {"changes": {"new_issue": {"number": 1}}}, 0),
        ("deleted", {}, {}, 0),
    ],
)
def test_only_an_opened_issue_starts_a_job(opened, send_webhook, action, of_issue, of_event, jobs):
    event = opened() | {"action": action, "sender": {"login": "ada", "type": "User"}} | of_event
    event["issue"] |= {"assignee": None, "milestone": None, "locked": False} | of_issue

    assert send_webhook(event).json() == {"ok": True}

    assert Job.objects.count() == jobs


def test_the_signature_is_checked_as_in_githubs_own_example(client, settings):
    settings.GITHUB_WEBHOOK_SECRET = "It's a Secret to Everybody"
    signature = "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17"

    def status(body, signature):
        headers = {"X-Hub-Signature-256": signature, "X-GitHub-Event": "ping"}
        return client.post("/webhooks/github/", body, "text/plain", headers=headers).status_code

    assert status("Hello, World!", signature) == 200
    assert status("Hello, World?", signature) == 401
    assert status("Hello, World!", "") == status("Hello, World!", "sha256=é") == 401


def test_without_a_secret_nothing_is_accepted(opened, send_webhook, settings):
    settings.GITHUB_WEBHOOK_SECRET = ""

    response = send_webhook(opened(), secret="")

    assert (response.status_code, Job.objects.count()) == (401, 0)
    assert "GITHUB_WEBHOOK_SECRET is not set" in response.text


def test_other_events_actions_and_repositories_are_ignored(github, opened, send_webhook):
    responses = [
        send_webhook(opened(), event="issue_comment"),
        send_webhook(opened() | {"action": "reopened"}),
        send_webhook(issues_event(github.add_issue("acme/other", title="Elsewhere"))),
    ]

    assert ({r.status_code for r in responses}, Job.objects.count()) == ({200}, 0)
    assert "acme/other" in responses[2]["X-AgentOps-Outcome"]


@pytest.mark.parametrize(
    "body", [b"", b"[]", b"\xff", b"payload=", b"payload=\xff", b'{"action": "opened", "issue": 1}']
)
def test_a_malformed_payload_is_a_400(send_webhook, body):
    assert send_webhook(body).status_code == 400


def test_text_that_postgresql_cannot_hold_still_starts_a_job(opened, send_webhook):
    send_webhook(json.dumps(opened("nul \x00 and half \ud83d")).encode())

    assert Job.objects.get().input["title"].startswith("nul")


def test_the_route_is_not_in_the_public_schema(client, db):
    paths = client.get("/schema").json()["paths"]

    assert "/jobs" in paths
    assert "/webhooks/github" not in paths


def test_simultaneous_redeliveries_start_one_job(transactional_db, opened, send_webhook):
    assert at_once(send_webhook, [opened()] * 16) == {200}
    assert Job.objects.count() == 1


def test_a_redelivery_after_the_job_is_gone_starts_no_other(opened, send_webhook):
    send_webhook(payload := opened())
    Job.objects.all().delete()

    send_webhook(payload)

    assert Job.objects.count() == 0


def test_the_daily_limit_holds_under_simultaneous_issues(transactional_db, opened, send_webhook):
    set_limit(Decimal("0.70"))

    assert at_once(send_webhook, [opened() for _ in range(16)]) == {200}

    assert [job.max_cost_usd for job in Job.objects.all()] == [Decimal("0.20")] * 3
    assert Issue.objects.filter(intake=Intake.WAITING).count() == 13


@pytest.mark.parametrize(
    ("cost", "days_ago", "jobs"), [("0.10", 0, 2), ("0.11", 0, 1), ("0.20", 1, 2)]
)
def test_a_waiting_issue_starts_if_todays_costs_leave_room(
    opened, send_webhook, cost, days_ago, jobs
):
    set_limit(Decimal("0.30"))
    for _ in range(3):
        send_webhook(opened())
    end(Job.objects.get(), cost=cost, days_ago=days_ago)

    start_waiting_issues()

    assert sorted(job.input["number"] for job in Job.objects.all()) == [1, 2][:jobs]


def test_an_issue_waits_for_a_spending_cap_and_is_not_lost(opened, send_webhook):
    cap = SpendingCap.objects.create(scope="graph", period="day", limit_usd=0)

    assert send_webhook(opened()).status_code == 200
    assert (Issue.objects.get().intake, Job.objects.count()) == (Intake.WAITING, 0)

    cap.delete()
    start_waiting_issues()
    assert Issue.objects.get().first_job == Job.objects.get()


def test_a_limit_below_the_usual_budget_becomes_the_budget(opened, send_webhook):
    set_limit(Decimal("0.05"))
    send_webhook(opened())

    assert Job.objects.get().max_cost_usd == Decimal("0.05")


def test_yesterdays_flood_does_not_use_up_today(opened, send_webhook):
    set_limit(0)
    send_webhook(opened())
    Issue.objects.update(received_at=timezone.now() - timedelta(days=1))
    set_limit(5)

    start_waiting_issues()

    issue = Issue.objects.get()
    assert (issue.intake, issue.waiting_input, Job.objects.count()) == (Intake.SKIPPED, None, 0)


def test_a_waiting_issue_that_is_deleted_is_not_triaged(opened, send_webhook):
    set_limit(0)
    send_webhook(payload := opened())
    send_webhook(payload | {"action": "deleted"})
    set_limit(5)

    start_waiting_issues()

    assert Job.objects.count() == 0


def test_an_issue_opened_during_the_first_indexing_is_not_lost(github, send_webhook, shop_folder):
    repository = Repository.objects.create(name="acme/shop", source=str(shop_folder))
    response = send_webhook(issues_event(github.add_issue("acme/shop", title="Early")))
    assert "not indexed" in response["X-AgentOps-Outcome"]

    index_repository(repository=repository)
    start_waiting_issues()

    assert Job.objects.get().input["title"] == "Early"


def test_earlier_issues_follow_github_but_not_our_own_labels(github, opened, send_webhook):
    send_webhook(payload := opened("First"))
    Issue.objects.update(own_labels=["bug"])
    payload["issue"].update(title="Second", labels=[{"name": "Bug"}, {"name": "cart"}])

    send_webhook(payload | {"action": "labeled"})
    assert list(EarlierIssue.objects.values_list("title", "labels")) == [("Second", ["cart"])]
    (listed,) = list_issues(repository=Repository.objects.get())
    assert listed["labels"] == [{"name": "cart"}]

    send_webhook(payload | {"action": "deleted"})
    assert not EarlierIssue.objects.exists()


def test_erasing_the_job_forgets_the_issues_text(opened, send_webhook):
    send_webhook(opened())
    end(job := Job.objects.get(), cost=0)
    assert EarlierIssue.objects.exists()

    erase_job(job_id=job.pk, caller=SYSTEM)

    assert not EarlierIssue.objects.exists()
