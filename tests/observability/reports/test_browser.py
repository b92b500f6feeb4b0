"""An operator's five questions, each from the dashboard."""

import re

from playwright.sync_api import expect

from jobs.models import Job
from jobs.search.indexing import index_jobs
from jobs.search.models import Sweep
from observability.ledger.models import Entry


def test_each_question_is_answered_in_a_few_clicks(page_as, reviewer, shop):
    index_jobs()
    page = page_as(reviewer)
    rows = page.locator("tbody tr")

    def begin_with(link):
        page.goto("/admin/")
        page.get_by_role("link", name=link).click()

    page.goto("/admin/")
    expect(page.locator(".chart .event").first).to_contain_text("Release v2")
    page.get_by_role("searchbox").fill("the kettle refund")
    page.keyboard.press("Enter")
    expect(page.locator("mark")).to_have_text(["refund", "kettle"])
    rows.get_by_role("link").click()
    expect(page).to_have_url(re.compile(f"/admin/jobs/job/{shop[4].pk}/change/"))

    begin_with("Who costs the most?")
    page.get_by_text("Group by").click()
    page.get_by_role("link", name="metadata.customer").click()
    expect(rows.first).to_contain_text("acme")
    expect(rows.first).to_contain_text("$1.00")
    page.get_by_role("link", name="acme").click()
    expect(page.locator(".paginator")).to_contain_text("20 in all")
    page.get_by_text("More filters").click()
    page.get_by_label("Filter by").select_option("release")
    page.get_by_label("Value").fill("v2")
    page.get_by_role("button", name="Apply").click()
    expect(page.locator(".paginator")).to_contain_text("10 in all")

    begin_with("Compare releases")
    expect(page.locator("#comparison .badge")).to_have_text(
        ["Worse", "Worse", "No clear difference", *["Too few to tell"] * 3]
    )

    begin_with("Nodes, tools and models")
    expect(page.locator("#tools tbody th")).to_have_text(["lookup", "greet"])
    page.locator("#tools a.bad").click()
    expect(page.locator(".paginator")).to_contain_text("10 in all")

    begin_with("What is failing?")
    expect(rows).to_contain_text(["1 d ago"])
    page.get_by_role("link", name="KeyError in pay").click()
    expect(page.locator("pre")).to_have_text("in pay")
    expect(page.locator("#replay")).to_contain_text("at most $2.00")
    page.get_by_role("button", name="Replay 10 jobs").click()
    expect(page.locator(".messagelist")).to_contain_text("Started again: 10.")
    assert Job.objects.filter(status="queued", replay_of__status="failed").count() == 10
    page.get_by_role("link", name="See them").click()
    expect(page.locator(".paginator")).to_contain_text("10 in all")
    expect(rows.first).to_contain_text("Queued")

    page.set_viewport_size({"width": 375, "height": 700})
    for name in ("usage", "failures", "releases", "calls"):
        page.goto(f"/admin/reports/report/{name}/?owner=member")
        assert page.evaluate("() => document.documentElement.scrollWidth") == 375, name


def test_after_an_upgrade_figures_become_whole_without_a_reload(page_as, reviewer, finished):
    for _ in range(2):
        finished(error_message="ValueError: 1")
    index_jobs()
    for _ in range(3):
        finished(error_message="ValueError: 1")
    Sweep.objects.create()
    usage, cause = page_as(reviewer), page_as(reviewer)
    usage.goto("/admin/reports/report/usage/?owner=member")
    cause.goto(f"/admin/reports/report/failures/{Entry.objects.first().cause}/?owner=member")
    counts = usage.locator("tbody td a").first, cause.locator(".stats a")
    expect(usage.get_by_role("status")).to_contain_text("these figures are partial")
    assert [count.inner_text() for count in counts] == ["2", "2"]

    index_jobs()

    for count in counts:
        expect(count).to_have_text("5")
        expect(count.page.get_by_role("status")).to_have_count(0)
