from datetime import timedelta

import pytest
from django.db.models.functions import Now
from django.utils import timezone

from jobs.models import Job, Purpose
from jobs.outbox.models import Lane, Message, MessageStatus
from jobs.outbox.services import send_again
from jobs.review.intake import give_feedback, send_to_review
from jobs.review.services import decide
from jobs.runtime.inline import run_here
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.questions import answer_question
from jobs.services.replays import replay_job
from jobs.signals import job_finished
from jobs.triage.github import channel, receivers
from jobs.triage.github.comments import MARKER, WITHDRAWN
from jobs.triage.github.models import GitHubRepository, Issue
from jobs.triage.github.templatetags.github import github_panel
from tests.fakes.github import issues_event
from tests.support.delivery import deliver_due
from tests.support.factories import JobFactory
from tests.support.fixtures_code import CRASH

URL = "https://github.com/acme/shop/issues/1"
VAGUE = {"title": "The cart is broken", "body": None}
STRANGER = {"login": "stranger", "type": "User"}


@pytest.fixture
def issue(run, github, shop_on_github, monkeypatch):
    monkeypatch.setattr(channel, "SECONDS_BETWEEN_WRITES", 0)
    GitHubRepository.objects.update(is_posting=True)
    return github.add_issue("acme/shop", **CRASH)


@pytest.fixture
def triage(issue, send_webhook):
    def open_and_run(**changes):
        issue.update(changes)
        send_webhook(issues_event(issue))
        return run_here(Job.objects.get().pk)

    return open_and_run


@pytest.fixture
def posted(github, issue, deliver):
    """Deliver what is waiting, and give the issue's comments."""

    def bodies():
        deliver()
        return [comment["body"] for comment in github.comments(issue)]

    return bodies


@pytest.fixture
def judge(reviewer):
    def give_verdict(job, verdict, **options):
        item = job.review_items.filter(verdict="").first() or send_to_review(job_id=job.pk)
        return decide(item_id=item.pk, caller=Caller(reviewer), verdict=verdict, **options)

    return give_verdict


@pytest.fixture
def never_doubtful(settings):
    """So that whatever holds a report, it is not its confidence."""
    settings.AGENTOPS_REVIEW_CONFIDENCE = 0


def replay(job, **options):
    return run_here(replay_job(job_id=job.pk, caller=SYSTEM, **options).pk)


def test_a_confident_report_is_posted_once_with_its_label(github, issue, triage, posted):
    triage()
    (comment,) = posted()
    send_again(messages=Message.objects.all())

    assert posted() == [comment]
    assert "shop/cart.py:11" in comment
    assert "No person checked it" in comment
    assert (github.labels(issue), len(github.writes)) == (["bug"], 2)


def test_posting_is_off_by_default_and_never_catches_up(run, github, shop_on_github, deliver):
    github.add_issue("acme/shop", **CRASH)
    assert run("triage", {"issue_url": URL}).status == "completed"

    GitHubRepository.objects.update(is_posting=True)
    deliver()

    assert github.writes == []


def test_turning_posting_off_stops_what_is_waiting(triage, posted):
    triage()
    GitHubRepository.objects.update(is_posting=False)

    assert posted() == []


@pytest.mark.parametrize("purpose", [Purpose.EXAMPLE, Purpose.EVAL])
def test_examples_and_evals_are_never_posted(run, posted, judge, purpose):
    judge(run("triage", {"issue_url": URL}, purpose=purpose), "approved")

    assert posted() == []


@pytest.mark.parametrize(("verdict", "count"), [("approved", 1), ("rejected", 0), ("rerun", 0)])
def test_a_doubtful_report_is_held_for_its_verdict(github, triage, posted, judge, verdict, count):
    job = triage(**VAGUE)
    assert (posted(), github.requests) == ([], [])

    judge(job, verdict)

    assert len(posted()) == count


def test_the_hold_does_not_depend_on_the_order_of_receivers(triage, posted, settings, monkeypatch):
    settings.AGENTOPS_REVIEW_CONFIDENCE = 1.1
    monkeypatch.setattr(job_finished, "receivers", job_finished.receivers[::-1])

    assert (triage().review_status, posted()) == ("pending", [])


def test_a_report_that_enters_review_before_it_is_sent_is_held(triage, posted, member):
    job = triage()
    give_feedback(job_id=job.pk, caller=Caller(member), positive=False)
    assert posted() == []

    give_feedback(job_id=job.pk, caller=Caller(member), positive=True)
    assert len(posted()) == 1


def test_a_correction_edits_the_comment_and_swaps_only_our_label(
    github, issue, triage, posted, judge
):
    job = triage(labels=[{"name": "cart"}])
    posted()

    judge(job, "corrected", output={"kind": "feature", "root_cause": "Never supported."})

    (comment,) = posted()
    assert "Never supported." in comment
    assert "corrected by a reviewer" in comment
    assert job.output["draft_comment"].splitlines()[0] not in comment
    assert github.labels(issue) == ["cart", "enhancement"]


def test_a_label_that_a_person_gave_or_removed_is_left_so(github, issue, triage, posted, judge):
    GitHubRepository.objects.update(labels={"bug": "bug", "LOW": "prio/low one"})
    job = triage(labels=[{"name": "Bug"}])
    judge(job, "corrected", output={"severity": "LOW"})
    posted()
    assert github.labels(issue) == ["Bug", "prio/low one"]

    issue["labels"].pop()
    judge(job, "corrected", output={"kind": "question"})
    posted()

    assert github.labels(issue) == ["Bug"]


def test_a_rerun_edits_the_one_comment(never_doubtful, github, issue, triage, posted, run):
    triage()
    posted()
    issue.update(
        title="Expired coupon", body="ValueError: Coupon X has expired and cannot be redeemed"
    )

    run("triage", {"issue_url": URL})

    (comment,) = posted()
    assert "shop/discounts.py" in comment


def test_a_reviewers_rerun_of_a_members_job_is_posted(never_doubtful, run, posted, judge):
    item = judge(run("triage", {"issue_url": URL}), "rerun", guidance="See average_price.")
    assert posted() == []

    run_here(item.rerun_job.pk)

    assert len(posted()) == 1


def test_a_slow_job_does_not_replace_a_later_ones_report(run, issue, send_webhook, posted):
    send_webhook(issues_event(issue))
    slow = Job.objects.get()
    later = run("triage", {"issue_url": URL})

    run_here(slow.pk)
    posted()

    assert Issue.objects.get().posted_job == later


def test_rejecting_a_posted_report_withdraws_it(github, issue, triage, posted, judge):
    second = replay(triage())
    posted()

    judge(second, "rejected")

    assert (posted(), github.labels(issue)) == ([WITHDRAWN], [])


@pytest.mark.parametrize("account_type", ["User", "Bot"])
def test_a_comment_whose_answer_was_lost_is_not_doubled(
    github, issue, triage, posted, account_type
):
    github.account, github.largest_page = {"login": "ours", "type": account_type}, 2
    imitations = [f"{MARKER}\nMine {n}" for n in range(3)]
    for body in imitations:
        github.add_comment(issue, body, user=STRANGER)
    github.lose_answer("POST", "/comments")
    triage()

    first = posted()
    assert Issue.objects.get().comment_id is None

    assert posted() == first
    assert (first[:3], len(first)) == (imitations, 4)
    assert Issue.objects.get().comment_id == github.comments(issue)[3]["id"]


def test_a_label_whose_answer_was_lost_is_still_ours(github, issue, triage, posted, judge):
    github.lose_answer("POST", "/labels")
    job = triage()
    posted()

    judge(job, "corrected", output={"kind": "question"})
    posted()

    assert github.labels(issue) == ["question"]


def test_a_deleted_comment_returns_only_with_a_new_report(github, issue, triage, posted, judge):
    job = triage()
    posted()
    github.comments(issue).clear()
    send_again(messages=Message.objects.all())
    assert posted() == []

    judge(job, "corrected", output={"kind": "question"})

    assert len(posted()) == 1


def test_a_rate_limit_stops_all_posting_until_it_resets(github, triage, posted):
    github.exhaust_rate_limit(resets_in=600)
    triage()

    deliver_due()

    assert len(github.requests) == 1
    assert Lane.objects.get().free_at > timezone.now() + timedelta(seconds=500)
    assert len(posted()) == 1


def test_no_more_is_sent_in_an_hour_than_github_takes(github, issue, triage, posted, monkeypatch):
    monkeypatch.setattr(channel, "MOST_IN_AN_HOUR", 1)
    triage()
    posted()
    assert len(github.writes) == 1

    Message.objects.update(finished_at=Now() - timedelta(minutes=61))
    posted()

    assert len(github.writes) == 2


def test_a_locked_issue_holds_up_nothing_else(github, issue, triage, posted):
    triage(locked=True)

    assert (posted(), github.labels(issue)) == ([], ["bug"])
    assert "locked" in Message.objects.get(status=MessageStatus.PENDING).last_error


def test_a_deleted_issue_fails_its_messages_for_an_admin_to_see(github, triage, posted):
    triage()
    github.issues.clear()
    posted()

    assert {message.status for message in Message.objects.all()} == {MessageStatus.FAILED}


def test_a_members_own_title_is_held_for_a_reviewer(never_doubtful, run, posted, judge):
    run("triage", {"issue_url": URL}, purpose=Purpose.EVAL)
    job = run("triage", {"issue_url": URL, **CRASH, "title": "Words of my own"})
    assert (job.review_status, posted()) == ("pending", [])

    judge(job, "approved")

    assert len(posted()) == 1


def test_a_members_guidance_is_held_and_so_is_any_replay_of_it(never_doubtful, run, posted):
    first = run("triage", {"issue_url": URL})
    plain = replay(first)
    guided = replay(first, guidance="Say what I tell you.")
    again = replay(guided)
    posted()

    assert [job.review_status for job in (plain, guided, again)] == ["", "pending", "pending"]
    assert Issue.objects.get().posted_job == plain


def test_a_members_answer_is_held(never_doubtful, run, issue, member, posted):
    issue.update(VAGUE)
    job = run("triage", {"issue_url": URL})
    answer_question(job_id=job.pk, answer=CRASH["body"], caller=Caller(member))

    job = run_here(job.pk)

    assert (job.review_status, posted()) == ("pending", [])


def test_a_members_default_answer_is_held(run, posted):
    job = run("triage", {"issue_url": URL}, default_answer="Words of my own")

    assert (job.review_status, posted()) == ("pending", [])


def test_a_member_cannot_undo_a_reviewers_correction(run, triage, posted, judge):
    judge(triage(), "corrected", output={"root_cause": "The reviewer knows."})

    assert run("triage", {"issue_url": URL}).review_status == "pending"
    assert "The reviewer knows." in posted()[0]


def test_a_jobs_page_follows_its_comment(triage, posted, judge):
    def state(job):
        job.refresh_from_db()
        return github_panel(job).state

    first = triage()
    states = [state(first)]
    posted()
    states.append(state(first))
    second = replay(first)
    posted()
    judge(second, "rejected")
    posted()

    assert [*states, state(first), state(second)] == ["Sending", "Posted", "Replaced", "Withdrawn"]


def test_other_jobs_cost_the_receiver_no_query(db, django_assert_num_queries):
    jobs = [
        JobFactory(completed=True, graph="triage", input=CRASH),
        JobFactory(completed=True, graph="echo", input={"issue_url": URL}),
    ]

    with django_assert_num_queries(0):
        for job in jobs:
            receivers.offer_report(job=job, state={})
