"""A session that ends under an open page."""

import pytest
from django.contrib.sessions.models import Session
from playwright.sync_api import expect

from jobs.models import Job
from jobs.review.models import ReviewItem
from tests.support.factories import JobFactory, SpanFactory

PASSWORD = "a long enough password"
NOTICE = "Your session has ended"


@pytest.fixture
def page(page_as, reviewer):
    reviewer.set_password(PASSWORD)
    reviewer.save()
    return page_as(reviewer)


def expire():
    Session.objects.all().delete()


def sign_in(page, password=PASSWORD):
    page.get_by_label("Password").fill(password)
    page.get_by_role("button", name="Sign in").click()


def test_a_live_page_says_so_and_goes_on_after_signing_in(page, graphs):
    job = JobFactory()
    page.goto(f"/admin/jobs/job/{job.pk}/change/")
    page.on("dialog", lambda dialog: dialog.accept())
    expire()

    expect(page.get_by_text(NOTICE)).to_be_visible()
    page.get_by_role("button", name="Cancel").click()
    expect(page.get_by_label("Password")).to_be_focused()
    assert Job.objects.get().status == "queued"
    sign_in(page)
    expect(page.get_by_text(NOTICE)).to_be_hidden()

    Job.objects.update(status="paused")
    expect(page.locator("[data-live=status]")).to_contain_text("Paused")
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("[data-live=status]")).to_contain_text("Cancelled")


def test_a_correction_and_a_note_outlive_the_session_and_its_cookies(page, queued):
    item = queued()
    SpanFactory(job=item.job)
    page.goto(f"/admin/review/reviewitem/{item.pk}/change/")
    page.locator(".span summary").click()
    page.get_by_label("Your note on this step").fill("Slow")
    page.get_by_role("button", name="Correct", exact=True).click()
    page.get_by_label("Text", exact=True).fill("Mine")
    page.context.clear_cookies()

    page.get_by_role("button", name="Save the correction").click()
    sign_in(page, "wrong")
    expect(page.locator(".sign-in")).to_contain_text("correct username and password")
    sign_in(page)
    expect(page.get_by_text(NOTICE)).to_be_hidden()
    page.get_by_role("button", name="Save the note").click()
    expect(page.locator(".span-notes .text")).to_have_text("Slow")
    page.get_by_role("button", name="Save the correction").click()

    expect(page.get_by_text("Nothing to review")).to_be_visible()
    assert ReviewItem.objects.get().correction == {"text": "Mine"}


def test_one_of_djangos_own_forms_is_sent_after_signing_in_in_another_tab(page, graphs):
    page.goto("/admin/review/reviewrule/add/")
    page.get_by_label("Name").fill("Spot check")
    expire()
    page.get_by_role("button", name="Save", exact=True).click()
    expect(page.get_by_text(NOTICE)).to_be_visible()

    tab = page.context.new_page()
    tab.goto("/admin/")
    tab.get_by_label("Username").fill("rita")
    tab.get_by_label("Password").fill(PASSWORD)
    tab.get_by_role("button", name="Log in").click()
    tab.wait_for_url("**/admin/")
    page.get_by_role("button", name="Save", exact=True).click()

    expect(page.locator(".messagelist")).to_contain_text("Spot check")


@pytest.mark.parametrize(
    ("referer", "following"),
    [
        ("http://testserver/admin/jobs/job/?q=a", "/admin/jobs/job/%3Fq%3Da"),
        ("http://localhost/elsewhere", "/admin/"),
        ("", "/admin/"),
    ],
)
def test_a_form_that_is_sent_signed_out_leads_back_to_its_page(db, client, referer, following):
    path = f"/admin/jobs/job/{JobFactory().pk}/act/"

    response = client.post(path, {"action": "cancel"}, headers={"Referer": referer})

    assert response.url == f"/admin/login/?next={following}"
