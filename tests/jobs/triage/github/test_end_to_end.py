"""A real server, worker, scheduler and browser, around a loopback GitHub."""

import httpx
from playwright.sync_api import expect

from jobs.models import Job
from jobs.outbox.models import PENDING, Message
from jobs.review.models import ReviewItem
from jobs.triage.code.services import add_repository
from tests.fakes.github import delivery
from tests.support.waiting import wait_until

EVENT = {
    "action": "opened",
    "repository": {"full_name": "acme/shop"},
    "issue": {"number": 7, "title": "The cart is broken", "body": None, "labels": []},
}


def test_a_payload_becomes_one_corrected_comment(
    github, stack, page_as, shop_folder, admin_user, reviewer
):
    name, sent = EVENT["repository"]["full_name"], EVENT["issue"]
    issue = github.add_issue(name, number=sent["number"], title=sent["title"], body=sent["body"])
    repository = add_repository(name=name, source=str(shop_folder))
    # No report is this sure, so the test does not rest on how well triage does.
    stack.env |= github.env | {"AGENTOPS_REVIEW_CONFIDENCE": "1"}
    stack.serve()

    admin = page_as(admin_user)
    admin.goto(f"/admin/repositories/repository/{repository.pk}/change/")
    admin.get_by_role("link", name="GitHub settings").click()
    admin.get_by_label("Post reports").check()
    admin.locator("[name=_save]").click()
    expect(admin.get_by_text("was changed successfully")).to_be_visible()

    content, headers = delivery(EVENT)
    for _ in range(3):
        answer = httpx.post(f"{stack.url}/webhooks/github", content=content, headers=headers)
        assert answer.json() == {"ok": True}
    item = wait_until(ReviewItem.objects.first, timeout=60)

    page = page_as(reviewer)
    page.goto(f"/admin/review/reviewitem/{item.pk}/change/")
    expect(page.locator("#github .badge")).to_have_text("Held")
    assert github.requests == []

    github.lose_answer("POST", "/comments")
    page.get_by_role("button", name="Correct", exact=True).click()
    page.get_by_label("Kind").select_option("question")
    page.get_by_label("Root cause").fill("The wording is deliberate. Ask @octocat about #12.")
    page.locator("button[name=verdict][value=corrected]").click()
    wait_until(lambda: github.writes and not Message.objects.filter(PENDING).exists(), timeout=60)

    (comment,) = github.comments(issue)
    assert "The wording is deliberate." in comment["body"]
    assert "@octocat" not in comment["body"]
    assert github.labels(issue) == ["question"]
    page.goto(f"/admin/jobs/job/{Job.objects.get().pk}/change/")
    expect(page.locator("#github .badge")).to_have_text("Posted")
