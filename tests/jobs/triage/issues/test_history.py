"""Earlier issues and reviews, from the import to the report of a real job."""

import json
from io import StringIO

import pytest
from django.core.management import CommandError, call_command
from django.urls import reverse

from jobs.review.intake import send_to_review
from jobs.review.models import Reason, Verdict
from jobs.review.services import decide
from jobs.services.permissions import Caller
from jobs.triage.code.services import add_repository
from jobs.triage.issues.models import EarlierIssue
from jobs.triage.issues.services import forget_issue, store_issue
from tests.support.fixtures_code import CRASH

pytestmark = [pytest.mark.django_db(transaction=True), pytest.mark.usefixtures("shop_repository")]

FORM = "### Environment\nUbuntu, Firefox, shop from the package\n- [x] I searched the tracker\n"
ISSUES = [
    {"number": 3, "title": "Invoice footer lacks the VAT number", "body": FORM},
    {"number": 4, **CRASH, "url": "https://example.com/4"},
    {"number": 5, "title": "Delivery dates ignore weekends", "body": FORM},
]
# By its wording alone, this is a bug.
WISH = {"title": "Coupons: stacking is not possible", "body": "Two coupons at the checkout."}


@pytest.fixture
def imported(tmp_path):
    def load(issues, name="shop"):
        (file := tmp_path / "issues.json").write_text(json.dumps(issues), encoding="utf-16")
        call_command("import_issues", name, str(file), stdout=(out := StringIO()), stderr=out)
        return out.getvalue()

    return load


@pytest.fixture
def report(run):
    return lambda issue: run("triage", {"repository": "shop", **issue}, interactive=False).output


def labelled(wish_label):
    topics = ("gift cards", "wish lists", "refunds", "parcels")
    wishes = [(f"Coupons: {topic} not possible", wish_label) for topic in topics]
    faults = [(f"Crash in {topic}", "bug") for topic in topics]
    return [
        {"number": number, "title": title, "labels": [label]}
        for number, (title, label) in enumerate(wishes + faults, start=1)
    ]


def test_a_duplicate_is_listed_and_named_in_the_comment(imported, report):
    assert "Imported 3 issues" in imported(ISSUES)
    output = report(CRASH | {"title": "Summary page crashes if the cart is empty"})
    (twin,) = output["similar_issues"]
    assert (twin["number"], twin["url"], twin["source"]) == (4, "https://example.com/4", "issue")
    assert "resembles #4" in output["draft_comment"]


def test_an_issue_is_never_its_own_similar_issue(imported, report):
    imported([*ISSUES, {"number": 9, **CRASH}])
    assert [issue["number"] for issue in report(CRASH | {"number": 9})["similar_issues"]] == [4]


def test_a_shared_template_makes_no_issues_similar(imported, report):
    imported(ISSUES)
    assert report({"title": "Coupon rejected", "body": FORM})["similar_issues"] == []


def test_the_next_job_sees_an_issue_stored_edited_or_forgotten(shop_repository, report):
    def similar():
        return [issue["title"] for issue in report(CRASH)["similar_issues"]]

    store_issue(repository=shop_repository, issue={"number": 1, **CRASH})
    assert similar() == [CRASH["title"]]
    store_issue(repository=shop_repository, issue={"number": 1, **CRASH, "title": "Edit\x00ed"})
    assert "Edit" in similar()[0]
    forget_issue(repository=shop_repository, number=1)
    assert similar() == []


def test_a_bad_file_imports_nothing(imported):
    with pytest.raises(CommandError, match="issue 4 of the list"):
        imported([*ISSUES, {"number": 6}])
    with pytest.raises(CommandError, match="not registered"):
        imported(ISSUES, name="other")
    assert not EarlierIssue.objects.exists()


def test_labels_teach_the_kind_and_leave_untaught_kinds_to_the_rules(imported, report):
    assert report(WISH)["kind"] == "bug"
    assert "4 bug, 4 feature, 0 question" in imported(labelled("enhancement"))
    assert report(WISH)["kind"] == "feature"
    assert report(CRASH)["kind"] == "bug"
    assert report({"title": "How do I change the currency?"})["kind"] == "question"


def test_a_project_that_labels_only_bugs_still_gets_feature_requests(imported, report):
    assert "two kinds or more" in imported(labelled("bug"))
    assert report({"title": "Coupons: add gift cards"})["kind"] == "feature"


def test_an_edited_mapping_applies_to_the_issues_already_imported(
    imported, report, admin_client, shop_repository
):
    imported(labelled("idea"))
    assert report(WISH)["kind"] == "bug"
    page = reverse("admin:repositories_repository_change", args=[shop_repository.pk])
    assert "feature request" in admin_client.get(page).text
    fields = {"TOTAL_FORMS": 1, "INITIAL_FORMS": 0, "0-bug": "bug", "0-feature": "wish, Idea"}
    form = {f"label_mapping-{name}": value for name, value in fields.items()}
    assert admin_client.post(page, {"source": shop_repository.source, **form}).status_code == 302
    assert report(WISH)["kind"] == "feature"
    listed = admin_client.get(reverse("admin:issues_earlierissue_changelist"), {"q": "refunds"})
    assert "Crash in refunds" in listed.text


def test_one_correction_teaches_like_issues_and_no_others(run, report, reviewer):
    job = run("triage", {"repository": "shop", **WISH}, interactive=False)
    send_to_review(job_id=job.pk, reason=Reason.LOW_SCORE)
    item = job.review_items.get()
    decide(
        item_id=item.pk,
        caller=Caller(reviewer),
        verdict=Verdict.CORRECTED,
        output={"kind": "feature"},
    )
    alike = {"title": "Coupons: stacking is not allowed", "body": "Three coupons at the checkout."}
    assert report(alike)["kind"] == "feature"
    assert report(CRASH)["kind"] == "bug"
    job.delete()
    assert report(alike)["kind"] == "bug"


def test_without_a_file_the_issues_come_from_github(github, shop_folder):
    add_repository(name="acme/shop", source=str(shop_folder))
    github.add_issue("acme/shop", title="Add gift cards", labels=["enhancement"])
    github.add_issue("acme/shop", title="A pull request", pull_request=True)
    call_command("import_issues", "acme/shop", stdout=StringIO(), stderr=StringIO())
    assert list(EarlierIssue.objects.values_list("number", "kind")) == [(1, "feature")]
