import pytest

from jobs.lib.git import run_git
from jobs.models import Job
from jobs.review.intake import send_to_review
from jobs.review.services import decide
from jobs.services.permissions import Caller
from jobs.triage.code.services import add_repository
from tests.support.fixtures_code import CRASH
from tests.support.pages import submit, visible_text

SHIPPING = {"path": "shop/shipping.py", "line": 2}


@pytest.fixture
def job(run, shop_repository):
    return run("triage", {"repository": "shop", **CRASH})


def correct(job, user, **output):
    item = send_to_review(job_id=job.pk)
    return decide(
        item_id=item.pk, caller=Caller(user), verdict="corrected", output=output
    ).correction


def test_the_drafts_follow_a_correction(job, reviewer):
    report = correct(job, reviewer, kind="feature", severity="LOW", relevant_files=[SHIPPING])

    assert report["ticket_draft"] == (
        f"# {CRASH['title']}\n\nKind: feature. Severity: LOW. Set by a reviewer.\n\n"
        "Where to start:\n\n- `shop/shipping.py:2`"
    )
    assert "reads this as a feature request" in report["draft_comment"]
    for text in (report["draft_comment"], report["root_cause"]):
        assert "`shop/shipping.py:2`" in text and "cart.py" not in text


def test_a_ticket_in_prose_is_kept_and_gains_the_latest_correction(job, reviewer):
    assert correct(job, reviewer, severity="LOW", ticket_draft="Mine.")["ticket_draft"] == "Mine."

    correct(job, reviewer, severity="MEDIUM", relevant_files=[])
    ticket = correct(job, reviewer, severity="HIGH", relevant_files=[SHIPPING])["ticket_draft"]

    own, _, *facts = ticket.split("\n\n")
    assert own == "Mine."
    assert facts == [
        "Kind: bug. Severity: HIGH. Set by a reviewer.",
        *("Where to start:", "- `shop/shipping.py:2`"),
    ]


def test_the_form_asks_about_a_comment_that_names_a_removed_file(reviewer_client, reviewer, job):
    correct(job, reviewer, root_cause="shop/cart.py divides.", draft_comment="See shop/cart.py.")
    path = f"/admin/review/reviewitem/{send_to_review(job_id=job.pk).pk}/change/"
    typed = {"Relevant files": "shop/shipping.py:2"}

    asked = submit(reviewer_client, path, "Save the correction", typed)
    assert visible_text(asked).count("This still names shop/cart.py") == 2
    submit(reviewer_client, path, "Save the correction", typed | {"keeps_texts": "on"})

    assert "cart.py" not in Job.objects.get().corrected_output["ticket_draft"]


@pytest.mark.parametrize("has_git", [False, True])
def test_an_old_report_warns_once_uncommitted_code_has_changed(
    reviewer_client, run, shop_folder, has_git
):
    def refresh(line=""):
        cart = shop_folder / "shop/cart.py"
        cart.write_text(line + cart.read_text())
        add_repository(name="shop", source=str(shop_folder))

    def warns(job):
        page = reviewer_client.get(f"/admin/jobs/job/{job.pk}/change/")
        return "lines may have moved" in page.text

    if has_git:
        author = ("-c", "user.name=Test", "-c", "user.email=test@example.com")
        for command in (["init"], ["add", "."], [*author, "commit", "-m", "Start"]):
            run_git(shop_folder, *command)
    refresh("import os\n")
    old = run("triage", {"repository": "shop", **CRASH})

    refresh()
    assert not warns(old)
    refresh("import sys\n")
    assert (warns(old), warns(run("triage", {"repository": "shop", **CRASH}))) == (True, False)


def test_a_new_job_takes_an_issues_url(reviewer_client, github, shop_on_github):
    github.add_issue("acme/shop", **CRASH)

    def start(url):
        path = "/admin/jobs/job/add/?graph=triage"
        return submit(
            reviewer_client, path, "Start the job", {"Issue URL": url, "Repository": "shop"}
        )

    assert list(start("https://github.com/acme/shop/pull/1").context["form"].errors) == [
        "issue_url"
    ]
    assert list(start("").context["form"].errors) == ["title"]
    start("https://github.com/acme/shop/issues/1")

    issue = Job.objects.get().input
    assert (issue["repository"], issue["title"], issue["number"]) == ("shop", CRASH["title"], 1)
