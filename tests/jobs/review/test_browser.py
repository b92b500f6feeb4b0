import re

from playwright.sync_api import expect

from jobs.review.intake import send_to_review
from jobs.review.models import ReviewItem
from jobs.review.services import decide
from jobs.services.permissions import Caller
from tests.support.fixtures_code import CRASH

QUEUE = "/admin/review/reviewitem/"


def arrives_at(page, item):
    page.wait_for_url(re.compile(f"/{item.pk}/change/"))


def test_every_verdict_by_keyboard_alone(page_as, reviewer, queued, rubric):
    items, page = [queued() for _ in range(5)], page_as(reviewer)
    press, write = page.keyboard.press, page.keyboard.type
    page.goto(QUEUE)
    press("n")

    arrives_at(page, items[0])
    write("42n")
    write("as expected")
    press("Escape")
    press("a")

    arrives_at(page, items[1])
    press("s")

    arrives_at(page, items[2])
    press("c")
    with page.expect_navigation():
        press("Control+Enter")
    expect(page.locator("#correct")).to_contain_text("Nothing was changed")
    press("ControlOrMeta+a")
    write("B")
    press("Control+Enter")

    arrives_at(page, items[3])
    write("rBe brief")
    press("Control+Enter")

    arrives_at(page, items[4])
    press("x")

    expect(page.locator(".messagelist")).to_contain_text("was skipped by you")
    approved, _, corrected, rerun, _ = decided = list(ReviewItem.objects.order_by("pk"))
    assert [item.verdict for item in decided] == ["approved", "", "corrected", "rerun", "rejected"]
    assert (approved.scores, approved.note) == ({"accuracy": 4, "tone": 2}, "as expected")
    assert corrected.job.served_output == {"text": "B"}
    assert rerun.rerun_job.guidance == "Be brief"


def test_a_report_is_corrected_in_a_form(page_as, reviewer, run, shop_repository):
    job, page = run("triage", {"repository": "shop", **CRASH}), page_as(reviewer)
    best = job.output["relevant_files"][0]
    page.goto(f"{QUEUE}{send_to_review(job_id=job.pk).pk}/change/")

    page.get_by_role("button", name="Correct", exact=True).click()
    page.get_by_label("Root cause").fill("The total is summed twice.")
    page.get_by_label("Relevant files").fill("no/such.py")
    page.get_by_role("button", name="Save the correction").click()
    expect(page.locator("#correct")).to_contain_text("no file no/such.py")
    page.get_by_label("Relevant files").fill(f"{best['path']}:{best['line']}")
    page.get_by_role("button", name="Save the correction").click()

    expect(page.get_by_text("Nothing to review")).to_be_visible()
    job.refresh_from_db()
    changes = {"root_cause": "The total is summed twice.", "relevant_files": [best]}
    drafts = {"ticket_draft": job.corrected_output["ticket_draft"]}
    assert job.corrected_output == job.output | changes | drafts


def test_two_reviewers_never_collide_and_a_stale_form_loses_nothing(
    page_as, reviewer, other_reviewer, queued, rubric
):
    first, second = queued(), queued()
    rita, omar = page_as(reviewer), page_as(other_reviewer)
    for page, item in ((rita, first), (omar, second)):
        page.goto(f"{QUEUE}next/")
        arrives_at(page, item)

    omar.goto(rita.url)
    expect(omar.get_by_text("rita is reviewing this")).to_be_visible()
    expect(omar.get_by_role("button", name="Approve")).to_be_disabled()

    rita.keyboard.type("3c")
    rita.get_by_label("Text", exact=True).fill("Mine")
    rita.get_by_label("Note").fill("Half done")
    ReviewItem.objects.update(held_until=first.opened_at)
    omar.reload()
    omar.get_by_role("button", name="Reject").click()
    arrives_at(omar, second)
    rita.get_by_role("button", name="Save the correction").click()

    expect(rita.get_by_role("alert")).to_contain_text("omar has already decided this: rejected")
    expect(rita.get_by_label("Text", exact=True)).to_have_value("Mine")
    expect(rita.get_by_label("Note")).to_have_value("Half done")
    expect(rita.locator("[name=score_accuracy]:checked")).to_have_value("3")
    assert ReviewItem.objects.get(pk=first.pk).job.corrected_output is None


def test_a_key_that_is_tapped_twice_does_not_decide_the_next_item(page_as, reviewer, queued):
    items, page = [queued() for _ in range(2)], page_as(reviewer)
    page.clock.set_fixed_time(1000)
    page.goto(f"{QUEUE}{items[0].pk}/change/")
    page.keyboard.press("a")
    arrives_at(page, items[1])

    page.keyboard.press("a")
    page.clock.set_fixed_time(1002)
    page.keyboard.press("x")

    expect(page.get_by_text("Nothing to review")).to_be_visible()
    verdicts = ReviewItem.objects.order_by("pk").values_list("verdict", flat=True)
    assert list(verdicts) == ["approved", "rejected"]


def test_a_click_on_approve_does_not_drop_a_correction(page_as, reviewer, queued):
    item, page = queued(input={"n": 1.0}, output={"text": "A", "b": " \r\n"}), page_as(reviewer)
    page.goto(f"{QUEUE}{item.pk}/change/")
    page.keyboard.press("c")
    page.get_by_label("Text", exact=True).fill("Mine")
    page.keyboard.press("Escape")
    page.set_viewport_size({"width": 1280, "height": 300})

    page.get_by_role("button", name="Approve").click()

    page.wait_for_load_state()
    expect(page.get_by_role("alert")).to_be_in_viewport()
    expect(page.get_by_role("alert")).to_contain_text("would lose the correction that you typed")
    expect(page.get_by_label("Text", exact=True)).to_be_visible()
    expect(page.get_by_label("Text", exact=True)).to_have_value("Mine")
    page.get_by_role("button", name="Discard it and go on").click()
    expect(page.get_by_text("Nothing to review")).to_be_visible()
    assert ReviewItem.objects.get().verdict == "approved"


def test_a_double_click_or_a_second_tab_does_not_settle_a_disagreement(
    page_as, admin_user, other_reviewer, queued
):
    item = queued()
    ReviewItem.objects.update(reviews_wanted=2)
    decide(item_id=item.pk, caller=Caller(other_reviewer), verdict="rejected")
    page = page_as(admin_user)
    tab = page.context.new_page()
    for each in (page, tab):
        each.goto(f"{QUEUE}{item.pk}/change/")

    page.get_by_role("button", name="Approve").dblclick()
    expect(page.locator(".messagelist")).to_contain_text("still open as the reviews differ")
    for refusal in ("reviewed since you opened it: rejected by omar", "confirm it on its page"):
        with tab.expect_navigation():
            tab.keyboard.press("a")
        expect(tab.get_by_role("alert")).to_contain_text(refusal)

    assert ReviewItem.objects.get().is_open
    tab.get_by_label("I have read the reviews").check()
    tab.keyboard.press("a")
    expect(tab.get_by_text("Nothing to review")).to_be_visible()
