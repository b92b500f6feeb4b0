import io
import json
import time

import pytest
from django.core.management import CommandError, call_command
from django.db import connection

from jobs.models import Job
from jobs.outbox.channels import DeliveryError
from jobs.triage.github import client, issues
from jobs.triage.issues.models import EarlierIssue
from tests.fakes.loopback import Response
from tests.support.fixtures_code import CRASH

URL = "https://github.com/acme/shop/issues/1"


@pytest.fixture
def listed(shop_on_github):
    return lambda **options: list(
        issues.list_issues(repository=shop_on_github.repository, **options)
    )


@pytest.fixture
def five_issues(github):
    github.largest_page = 2
    for number in range(1, 6):
        github.add_issue("acme/shop", title=f"Issue {number}", pull_request=number == 3)
    github.issues["acme/shop", 2]["state"] = "closed"


def submit(api, **input):
    return api.post("/jobs", {"input": input}, format="json")


def test_every_page_is_read_without_its_pull_requests(listed, five_issues):
    assert [issue["number"] for issue in listed()] == [1, 2, 4, 5]


def test_a_rate_limit_is_sat_out_and_the_same_page_is_read_again(github, listed, five_issues):
    github.exhaust_rate_limit(resets_in=1, after=1)
    waits = []

    assert len(listed(on_wait=waits.append)) == 4

    refused, again = github.requests[1:3]
    assert refused.query == again.query
    assert again.received_at - refused.received_at >= waits[0] >= 1


@pytest.mark.parametrize(
    ("status", "headers", "message", "wait"),
    [
        (403, {"Retry-After": "7"}, "", 7),
        (403, {"X-RateLimit-Remaining": "0", "X-RateLimit-Reset": "+300"}, "", 301),
        (403, {}, "You have exceeded a secondary rate limit.", 60),
        (429, {}, "", 60),
    ],
)
def test_each_form_of_rate_limit_gives_its_wait(github, status, headers, message, wait):
    if "X-RateLimit-Reset" in headers:
        headers = headers | {"X-RateLimit-Reset": str(int(time.time()) + 300)}
    github.handle = lambda request: Response(status, json={"message": message}, headers=headers)

    with pytest.raises(client.RateLimited) as limit:
        client.call("GET", "/user")

    assert wait - 10 < limit.value.retry_after <= wait


def test_nothing_is_asked_after_the_last_allowed_request(github, monkeypatch):
    monkeypatch.setattr(client, "_spent_until", {})
    headers = {"X-RateLimit-Remaining": "0", "X-RateLimit-Reset": str(int(time.time()) + 300)}
    github.handle = lambda request: Response(json={"login": "a"}, headers=headers)
    assert client.call("GET", "/user") == {"login": "a"}

    with pytest.raises(client.RateLimited):
        client.call("GET", "/user")

    assert len(github.requests) == 1


def test_a_passing_error_is_retried(github, listed, five_issues, monkeypatch):
    monkeypatch.setattr(issues, "RETRY_SECONDS", (0, 0))
    github.fail(502, times=2)

    assert len(listed()) == 4


def test_every_page_goes_through_a_proxy_that_leaves_links_alone(
    github, loopback, listed, five_issues
):
    github.link_base = f"{loopback.url}/another/prefix"

    assert [issue["number"] for issue in listed()] == [1, 2, 4, 5]
    assert loopback.requests == []


def test_a_422_is_waited_out_only_when_it_is_a_throttle(github, five_issues):
    comments = "/repos/acme/shop/issues/1/comments"
    github.throttle_with_422()

    with pytest.raises(client.RateLimited) as throttled:
        client.call("POST", comments, json={"body": "Short"})
    with pytest.raises(DeliveryError) as invalid:
        client.call("POST", comments, json={"body": "Long" * 20_000})

    assert (throttled.value.permanent, throttled.value.retry_after) == (False, 60)
    assert invalid.value.permanent


def test_a_job_takes_its_text_from_the_issue_url(api, github, shop_on_github):
    github.add_issue("acme/shop", title="No\x00 body", body=None)

    response = submit(api, issue_url=f"{URL}#issuecomment-4")

    given = response.json()["input"]
    assert given.pop("title").startswith("No")
    assert given == {"repository": "shop", "body": "", "number": 1, "issue_url": URL}


def test_no_transaction_is_open_during_the_fetch(run, api, github, shop_on_github, monkeypatch):
    github.add_issue("acme/shop", **CRASH)
    in_transaction, request = [], client.request

    def watched(*args, **kwargs):
        in_transaction.append(connection.in_atomic_block)
        return request(*args, **kwargs)

    monkeypatch.setattr(client, "request", watched)
    first = api.post(
        "/jobs", {"input": {"issue_url": URL}}, format="json", headers={"Idempotency-Key": "a"}
    )
    replay = api.post(f"/jobs/{first.json()['id']}/replay", {}, format="json")

    assert (replay.status_code, in_transaction) == (202, [False])


def test_nothing_is_fetched_from_another_host(api, github, loopback, shop_on_github):
    response = submit(api, issue_url=f"{loopback.url}/acme/shop/issues/1")

    assert (response.status_code, response.json()["error"]["field"]) == (400, "input.issue_url")
    assert loopback.requests == github.requests == []


def test_a_redirect_to_another_host_is_not_followed(api, github, loopback, shop_on_github):
    github.handle = lambda request: Response(301, headers={"Location": loopback.url + request.path})

    response = submit(api, issue_url=URL)

    assert "redirect was not followed" in response.json()["error"]["message"]
    assert loopback.requests == []


def test_an_unregistered_repository_is_not_fetched(api, github, shop_on_github):
    response = submit(api, issue_url="https://github.com/acme/private/issues/1")

    assert "No registered repository has the name acme/private" in response.text
    assert github.requests == []


@pytest.mark.parametrize(("number", "cause"), [(1, "is a pull request"), (2, "has no acme/shop#2")])
def test_what_is_not_an_issue_starts_no_job(api, github, shop_on_github, number, cause):
    github.add_issue("acme/shop", title="Fix", pull_request=True)

    response = submit(api, issue_url=f"https://github.com/acme/shop/issues/{number}")

    assert (response.status_code, Job.objects.count()) == (400, 0)
    assert cause in response.text


def test_an_outage_is_not_blamed_on_the_request(api, github, shop_on_github):
    github.down()

    assert api.post("/jobs", {"issue_url": URL}, format="json").status_code == 503


@pytest.mark.parametrize("arguments", [[URL], ["--issue-url", URL], [URL, "--repo", "shop"]])
def test_the_command_takes_an_issue_url(run, github, shop_on_github, arguments):
    github.add_issue("acme/shop", **CRASH)

    call_command("triage", *arguments, "--json", stdout=(out := io.StringIO()))

    assert json.loads(out.getvalue())["output"]["relevant_files"][0]["path"] == "shop/cart.py"


def test_the_command_needs_a_repository_for_a_file(db, tmp_path):
    (tmp_path / "issue.md").write_text("A title")

    with pytest.raises(CommandError, match="Give --repo"):
        call_command("triage", tmp_path / "issue.md")


def test_import_issues_reads_them_from_github(shop_on_github, five_issues):
    call_command("import_issues", "shop", stdout=io.StringIO())

    assert sorted(EarlierIssue.objects.values_list("number", flat=True)) == [1, 2, 4, 5]
