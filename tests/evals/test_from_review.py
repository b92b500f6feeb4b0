from playwright.sync_api import expect

from evals.models import Example, Result
from jobs.models import Job
from jobs.review.intake import send_to_review
from jobs.review.services import decide
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.retention import erase_job
from tests.support.fixtures_code import CRASH


def review(job, user, verdict, **options):
    return decide(
        item_id=send_to_review(job_id=job.pk).pk, caller=Caller(user), verdict=verdict, **options
    )


def test_an_approved_report_is_expected_by_its_best_file(run, run_evals, shop_repository, reviewer):
    review(run("triage", {"repository": "shop", **CRASH}), reviewer, "approved")

    assert Example.objects.get().expected["relevant_files"] == ["shop/cart.py"]
    assert run_evals("--dataset", "reviewed-triage")["score"] == 5


def test_a_later_verdict_replaces_the_example_or_takes_it_back(run, reviewer):
    job = run("echo", {"text": "hi", "seconds": 0})

    review(job, reviewer, "approved")
    assert Example.objects.get().expected["text"] == "HI"
    assert "seconds" not in Example.objects.get().expected

    review(job, reviewer, "corrected", output={"text": "Hello"})
    assert Example.objects.get().expected == {"text": "Hello"}

    review(job, reviewer, "rejected")
    assert not Example.objects.exists()


def test_erasing_a_job_removes_every_copy_of_its_text(run, run_evals, reviewer):
    job = run("echo", {"text": "private"})
    review(job, reviewer, "approved")
    review(run("echo", {"text": "public"}), reviewer, "approved")
    run_evals("--dataset", "reviewed-echo")

    erase_job(job_id=job.pk, caller=SYSTEM)

    kept = str([list(model.objects.values()) for model in (Result, Example, Job)]).lower()
    assert "private" not in kept
    assert "public" in kept


def test_a_thumbs_down_that_is_corrected_is_tested_in_the_next_experiment(
    page_as, reviewer, run, run_evals, shop_repository
):
    job, page = run("triage", {"repository": "shop", **CRASH}), page_as(reviewer)
    page.goto(f"/admin/jobs/job/{job.pk}/change/")
    page.get_by_role("button", name="Thumbs down").click()
    page.get_by_role("link", name="In review").click()
    page.get_by_role("button", name="Correct", exact=True).click()
    page.get_by_label("Relevant files").fill("tests/test_cart.py")
    page.get_by_role("button", name="Save the correction").click()
    expect(page.get_by_text("Nothing to review")).to_be_visible()

    outcome = run_evals("--dataset", "reviewed-triage")

    assert (outcome.mean("files@1"), outcome.mean("kind")) == (0, 1)
    page.get_by_role("link", name="Experiments").click()
    page.get_by_role("link", name=f"reviewed-triage {outcome['id'][:8]}").click()
    page.locator("summary", has_text=CRASH["title"]).click()
    expect(page.locator("h3:text('Expected') + *")).to_contain_text("tests/test_cart.py")
