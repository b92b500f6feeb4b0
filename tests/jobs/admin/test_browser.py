from playwright.sync_api import expect

from jobs.runtime.inline import run_here
from tests.jobs.costs.test_caps import cap, is_refused, spent

MARKUP = "<img src=x onerror=\"document.title='ran'\"> ![a](http://127.0.0.1:9/a.png)"


def test_a_question_is_answered_and_the_page_follows_the_job(page_as, reviewer, run):
    job, page = run("asks", {"text": "all done"}), page_as(reviewer)
    page.goto("/admin/")
    page.get_by_role("link", name="Which version?").click()

    page.get_by_role("textbox", name="Answer").fill("Only on 2.3")
    page.get_by_role("button", name="Send the answer").click()
    expect(page.locator("[data-live=status]")).to_contain_text("Queued")
    page.locator(".span.wait summary").click()
    run_here(job.pk)

    expect(page.locator("[data-live=status]")).to_contain_text("Completed")
    expect(page.locator("#result")).to_contain_text("ALL DONE")
    expect(page.locator(".span.wait[open]")).to_contain_text("Only on 2.3")
    assert job.questions.get().answered_by == reviewer


def test_an_issues_text_stays_text_and_narrow_pages_do_not_overflow(
    page_as, reviewer, run, shop_repository
):
    job = run(
        "triage",
        {"repository": "shop", "title": MARKUP, "body": f"{MARKUP} {'x' * 400}"},
        interactive=False,
    )
    page, requests = page_as(reviewer, viewport={"width": 375, "height": 700}), []
    page.on("request", lambda request: requests.append(request.url))

    for path in ("", "jobs/job/", f"jobs/job/{job.pk}/change/", "review/reviewitem/next/"):
        page.goto(f"/admin/{path}")
        expect(page.locator("main")).to_contain_text("<img src=x")
        assert page.locator("main img").count() == 0
        assert page.evaluate("() => document.documentElement.scrollWidth") == 375, path
    assert all("/admin/" in url or "/static/" in url for url in requests)


def test_the_policy_leaves_other_libraries_pages_working(page_as, admin_user):
    page = page_as(admin_user)

    page.goto("/docs")
    expect(page.get_by_text("Give a verdict")).to_be_visible()
    page.goto("/admin/")
    page.get_by_role("navigation").get_by_text("Operations").click()
    page.get_by_role("link", name="Worker queues").click()
    expect(page.locator("main")).to_contain_text("backlog")


def test_an_admin_follows_a_refusal_to_its_cap_and_erases_the_app_user(page_as, admin_user):
    cap("app_user")
    spent("1", owner=None, app_user=MARKUP, completed=True)
    assert is_refused(app_user=MARKUP)
    page = page_as(admin_user, viewport={"width": 375, "height": 700})

    page.goto("/admin/")
    page.get_by_role("link", name="refused by caps").click()
    expect(page.locator("#standings tbody tr")).to_contain_text("<img src=x")
    assert page.evaluate("() => document.documentElement.scrollWidth") == 375
    cap_page = page.url
    page.goto("/admin/jobs/thread/")
    page.get_by_role("link", name="Erase an app user").click()
    page.get_by_label("Identity").fill(MARKUP)
    page.get_by_role("button", name="Show what would be erased").click()
    page.get_by_role("button", name="Erase the app user").click()
    expect(page.locator("main")).to_contain_text("The app user is erased.")

    page.goto(cap_page)
    expect(page.locator("#standings tbody tr")).to_contain_text("Erased $1.00")
