from decimal import Decimal
from uuid import UUID

import pytest

from agentops_site.access.roles import Role
from jobs.errors import Conflict
from jobs.models import Job, Purpose, SpanKind
from jobs.review.agreement import agreement, reviewer_agreement
from jobs.review.models import ReviewItem, ReviewRule
from jobs.review.rules import review_by_rule
from jobs.review.services import decide, reserve_next
from jobs.runtime.inline import run_here
from jobs.services.breakpoints import go_on
from jobs.services.permissions import Caller
from jobs.services.questions import answer_question
from tests.fakes.openai import Reply
from tests.support.factories import JobFactory, SpanFactory
from tests.support.pages import submit, visible_text

REFUND = Reply(tool_calls=[("refund", {"order": "A", "amount": 1})])


def finished(**fields):
    job = JobFactory(completed=True, **{"output": {"text": "A"}, **fields})
    SpanFactory(job=job, kind=SpanKind.TOOL, name="search")
    review_by_rule(job=job)
    return job.review_items.first()


@pytest.mark.parametrize(
    ("rule", "is_sent"),
    [
        ({"graph": "echo", "tag": "vip", "tool": "search", "min_cost_usd": "0.05"}, True),
        ({"graph": "other"}, False),
        ({"tag": "new"}, False),
        ({"tool": "refund"}, False),
        ({"min_cost_usd": "0.051"}, False),
        ({"percent": 0}, False),
        ({"is_active": False}, False),
    ],
)
def test_a_job_must_meet_every_condition_of_a_rule(db, rule, is_sent):
    ReviewRule.objects.create(name="Spot check", **rule)

    item = finished(tags=["vip"], running_cost_usd=Decimal("0.05"))

    flags = [{"reason": "rule", "detail": "Spot check", "user": None}]
    assert (item and item.flags) == (flags if is_sent else None)
    assert finished(purpose=Purpose.EVAL) is None


def test_a_share_is_about_that_share(member):
    ReviewRule.objects.create(pk=1, name="A quarter", percent=25)

    for job in Job.objects.bulk_create(
        JobFactory.build(completed=True, owner=member, id=UUID(int=n)) for n in range(120)
    ):
        review_by_rule(job=job)

    assert 18 <= ReviewItem.objects.count() <= 42


def test_a_turn_is_not_sent_while_it_stands_at_a_breakpoint(say, member):
    ReviewRule.objects.create(name="All")
    stopped = say("joined", {})

    ended = run_here(
        go_on(job_id=stopped.pk, caller=Caller(member), checkpoint_id=stopped.checkpoint_id).pk
    )

    assert ReviewItem.objects.get().job == ended


def test_a_turn_is_sent_once_it_has_ended_and_so_is_its_rerun(say, member, reviewer, openai_server):
    rule = ReviewRule.objects.create(name="Refunds", tool="refund")
    openai_server.script(REFUND, "Done.", REFUND, "Done again.")

    def approved(asked):
        assert not asked.review_items.exists()
        return run_here(
            answer_question(job_id=asked.pk, answer="approve", caller=Caller(member)).pk
        )

    item = approved(say("support", "Refund A")).review_items.get()
    rule.delete()
    rerun = decide(item_id=item.pk, caller=Caller(reviewer), verdict="rerun").rerun_job

    assert item.reasons == ["rule"]
    assert approved(run_here(rerun.pk)).review_items.get().reasons == ["rerun"]


@pytest.fixture
def item(graphs, rubric):
    ReviewRule.objects.create(name="Twice", reviews=2)
    return finished()


def page_of(item):
    return f"/admin/review/reviewitem/{item.pk}/change/"


def test_the_first_of_two_reviews_changes_nothing_and_is_not_shown(
    reviewer_client, reviewer, other_reviewer, item
):
    first = {"verdict": "corrected", "output": {"text": "Honeybee"}, "note": "Quite wrong"}
    decide(item_id=item.pk, caller=Caller(other_reviewer), **first)

    assert Job.objects.get().corrected_output is None
    assert reserve_next(caller=Caller(other_reviewer)) is None
    with pytest.raises(Conflict, match="waits for other reviewers"):
        decide(item_id=item.pk, caller=Caller(other_reviewer), verdict="approved")
    page = reviewer_client.get(page_of(item)).text
    assert "2 people review this" in page and "Honeybee" not in page and "Quite wrong" not in page

    decide(
        item_id=item.pk, caller=Caller(reviewer), verdict="corrected", output={"text": "Honeybee"}
    )
    assert Job.objects.get().corrected_output == {"text": "Honeybee"}


def test_different_corrections_disagree_until_one_is_chosen(
    reviewer_client, reviewer, other_reviewer, item
):
    for user, text in ((other_reviewer, "Honeybee"), (reviewer, "Sea")):
        split = decide(
            item_id=item.pk, caller=Caller(user), verdict="corrected", output={"text": text}
        )

    assert (split.reasons[-1], split.job.corrected_output) == ("disagreement", None)
    assert reviewer_agreement()[0].same == 0
    submit(reviewer_client, page_of(item), "Use omar's correction")
    assert Job.objects.get().corrected_output == {"text": "Honeybee"}


def test_a_chosen_correction_that_stands_by_no_calls_gains_none(
    reviewer_client, reviewer, other_reviewer, item
):
    Job.objects.update(output={"messages": [["user", "Refund A"], ["ai", "No."]]})
    call = {"role": "assistant", "tool_calls": [{"id": "1", "name": "refund", "args": {}}]}
    for user, text in ((other_reviewer, "Done."), (reviewer, "Paid.")):
        output = {"messages": [["user", "Refund A"], call, ["ai", text]]}
        decide(
            item_id=item.pk,
            caller=Caller(user),
            verdict="corrected",
            output=output,
            expects_calls=False,
        )

    submit(reviewer_client, page_of(item), "Use omar's correction")

    item.refresh_from_db()
    assert (item.verdict, item.tool_calls) == ("corrected", None)


def test_a_reviewer_sets_rules_and_changes_only_their_own(reviewer_client, reviewer, graphs):
    rules, others = "/admin/review/reviewrule", ReviewRule.objects.create(name="All", reviews=2)
    typed = {"name": "Mine", "graph": "echo", "percent": 5, "reviews": 1}

    reviewer_client.post(f"{rules}/add/", typed)

    own = ReviewRule.objects.get(owner=reviewer)
    assert reviewer_client.get(f"{rules}/{others.pk}/change/").status_code == 200
    for action, data in (("change", typed), ("delete", {"post": "yes"})):
        sent = [reviewer_client.post(f"{rules}/{r.pk}/{action}/", data) for r in (own, others)]
        assert [response.status_code for response in sent] == [302, 403]
    in_bulk = {"action": "delete_selected", "_selected_action": others.pk, "post": "yes"}
    assert reviewer_client.post(f"{rules}/", in_bulk).status_code == 403


def test_a_disagreement_is_shown_counted_and_settled(
    reviewer_client, reviewer, other_reviewer, item
):
    decide(item_id=item.pk, caller=Caller(other_reviewer), verdict="rejected", scores={"tone": 3})
    split = decide(item_id=item.pk, caller=Caller(reviewer), verdict="approved", scores={"tone": 4})

    assert (split.is_open, split.reasons) == (True, ["rule", "disagreement"])
    assert "Rejected omar Tone 3" in visible_text(reviewer_client.get(page_of(item)))
    calibration = visible_text(reviewer_client.get("/admin/evals/calibration/"))
    assert "Verdict 1 0% – 0.00 Tone 1 0% 100% 0.00" in calibration
    assert (
        decide(item_id=item.pk, caller=Caller(reviewer), verdict="rejected").job.review_status
        == "rejected"
    )


def test_alpha_has_the_value_worked_out_by_hand():
    # Six values, three of each, give 9/5 by chance. One item in three differs.
    found = agreement("Verdict", ["aa", "bb", "ab", "a"], are_scores=False)

    assert (found.items, found.same, found.alpha) == pytest.approx((3, 2 / 3, 1 - 5 / 9))
    assert agreement("Tone", [[5, 5], [5, 5]], are_scores=True).alpha is None


def test_a_reviewer_notes_a_span_and_a_member_does_not(reviewer_client, api, api_as, member):
    span = SpanFactory(job=JobFactory(completed=True, owner=member))
    ids, reviewers = f"{span.job_id}/{span.pk}", api_as("omar", Role.REVIEWER)
    route = f"/jobs/{span.job_id}/spans/{span.pk}/notes"

    for typed in ({"note": "First"}, {"note": "<b>Slow</b>", "score": 2}):
        reviewer_client.post(f"/admin/review/reviewitem/notes/{ids}/", typed)
    statuses = [
        client.post(path, {"score": score}, format="json").status_code
        for client, path, score in [
            (api, route, 3),
            (reviewers, route, 6),
            (reviewers, route.replace(str(span.pk), str(span.job_id)), 3),
            (reviewers, route, 3),
        ]
    ]

    assert statuses == [403, 400, 404, 204]
    notes = [(each["user"], each["score"], each["note"]) for each in reviewers.get(route).json()]
    assert notes == [("rita", 2, "<b>Slow</b>"), ("omar", 3, "")]
    assert "&lt;b&gt;Slow" in reviewer_client.get(f"/admin/spans/{ids}/").text
    assert ">Note<" in reviewer_client.get(f"/admin/jobs/job/{span.job_id}/change/").text
