import re
from datetime import timedelta
from decimal import Decimal

import psycopg
import pytest
from django.db import connection
from django.db.models.functions import Now
from django.utils import timezone

from jobs.models import Job, Purpose, Question, Worker
from jobs.review.models import Feedback, ReviewItem
from jobs.search.models import Sweep
from jobs.states import JobStatus
from observability.alerts import findings, levels
from observability.alerts.checks import prune_history
from observability.alerts.models import Alert, Kind, Rule
from observability.alerts.signals import job_tagged
from observability.ledger.models import Entry
from observability.ledger.recording import record_again
from observability.quality import Quality
from tests.support.factories import JobFactory, enter_in_ledger


def ended(count=1, *, ago=0, status=JobStatus.COMPLETED, **fields):
    at = timezone.now() - timedelta(seconds=ago)
    jobs = JobFactory.build_batch(count, owner=None, status=status, finished_at=at, **fields)
    record_again(job_ids=[job.pk for job in Job.objects.bulk_create(jobs)])
    return jobs


def failed(count, **fields):
    return ended(count, status=JobStatus.FAILED, error_code="graph_error", **fields)


def costly(count=1, **fields):
    return ended(count, running_cost_usd=Decimal("0.25"), **fields)


def add_rule(kind, threshold, **fields):
    return Rule.objects.create(
        name=kind, kind=kind, threshold=threshold, channels=["slack"], **fields
    )


def ids_in(text):
    return set(re.findall(r"\|([0-9a-f-]{36})>", text))


def test_an_error_spike_triggers_once_and_resolves_once_under_one_key(check, pagerduty):
    ended(8), failed(2)
    check(seconds=60)
    [incident] = pagerduty.open_incidents.values()
    assert incident["severity"] == "critical"
    assert incident["summary"] == (
        "error spike: 2 of 10 jobs in the last hour failed (20%): 2 with graph_error. "
        "The limit is 10%."
    )

    ended(10)
    check(seconds=90)
    assert (pagerduty.actions, pagerduty.open_incidents) == (["trigger", "resolve"], {})


@pytest.mark.parametrize(
    "jobs",
    [
        pytest.param(lambda: (ended(9), failed(1)), id="exactly at the limit"),
        pytest.param(lambda: failed(9), id="too few"),
        pytest.param(lambda: failed(20, ago=3700), id="before the window"),
        pytest.param(lambda: failed(20, purpose=Purpose.EVAL), id="evals"),
        pytest.param(lambda: costly(20, purpose=Purpose.EXAMPLE, run_seconds=999), id="examples"),
        pytest.param(lambda: ended(20, status=JobStatus.CANCELLED), id="cancelled"),
        pytest.param(lambda: ended(running_cost_usd="0.20", run_seconds=300), id="not over"),
    ],
)
def test_nothing_fires_for(check, jobs):
    jobs()
    check(seconds=20)
    assert not Alert.objects.exists()


def test_a_shrinking_sample_of_failures_is_no_recovery(check, pagerduty):
    failed(9, ago=3590), failed(1)
    check(seconds=90)
    assert pagerduty.actions == ["trigger"]


def test_a_figure_that_dips_for_a_moment_does_not_resolve(check, pagerduty):
    ended(8), failed(2)
    check()
    ended(10)
    check(seconds=20)
    failed(1)
    check(seconds=60)
    assert pagerduty.actions == ["trigger"]


def test_a_share_is_of_the_whole_window_and_says_how_many_jobs_are_gone(check):
    ended(20, ago=60), failed(10)
    failed(1)[0].delete()
    check()
    assert Alert.objects.get().summary == (
        "11 of 31 jobs in the last hour failed (35.5%): 11 with graph_error. The limit is 10%. "
        "Of the jobs, 1 is pruned or erased."
    )


def test_quality_fires_below_its_threshold_and_resolves_on_reaching_it(check, slack, judged):
    judged |= {"": Quality(3.4, 40), "triage": Quality(4.6, 10)}
    check()
    judged[""] = Quality(3.5, 50)
    check(seconds=40)
    fired, resolved = slack.messages
    assert "Alert: quality" in fired and "3.40 of 5, on 40 jobs" in fired
    assert "Resolved: quality" in resolved and "3.50 of 5" in resolved


def test_a_burst_of_costly_jobs_is_one_message_with_every_id(check, slack, smtp):
    jobs = costly(20)
    check()
    jobs += ended(cost_budget_exceeded=True, running_cost_usd="0.19")
    check(seconds=60)

    [message], [(recipients, mail)] = slack.messages, smtp.mails
    assert ids_in(message) == {str(job.pk) for job in jobs}
    assert "21 jobs cost over $0.20 or ran into their budget." in message
    assert "cost $0.19, and ran into its budget of $0.20." in message
    assert recipients == ["ops@example.com"]
    assert all(f"/admin/jobs/job/{job.pk}/" in mail.get_content() for job in jobs)


def test_a_steady_flow_is_reported_ever_more_rarely_and_resolves_once(check, slack):
    jobs = []
    for _ in range(20):
        jobs += costly()
        check(skip=20)
    check(skip=900)
    check(skip=901)

    reported = [pk for message in slack.messages for pk in ids_in(message)]
    assert sorted(reported) == sorted(str(job.pk) for job in jobs)
    headings = [message.partition(":")[0] for message in slack.messages]
    assert headings == ["Alert", *["Still firing"] * 4, "Resolved"]
    assert Alert.objects.get().resolution.endswith("last 15 minutes, after 20 jobs in all.")


def test_a_job_that_commits_late_is_found(check, slack):
    check(seconds=20)
    [job] = costly(ago=60)
    check(seconds=20)
    assert ids_in(slack.messages[0]) == {str(job.pk)}


def test_jobs_that_ended_while_no_scheduler_ran_are_all_found(check, monkeypatch):
    monkeypatch.setattr(findings, "BATCH_SIZE", 2)
    costly(5)
    check(skip=3600, seconds=60)
    assert Alert.objects.get().hits.count() == 5


def test_a_costly_job_is_reported_before_it_ends_and_not_again(check, slack):
    job = JobFactory(status=JobStatus.WAITING, running_cost_usd=1, max_cost_usd=5)
    check(seconds=20)
    Job.objects.update(status=JobStatus.COMPLETED, finished_at=timezone.now())
    check(seconds=60)
    [message] = slack.messages
    assert f"{job.pk}> (echo) cost $1.00 so far." in message


def test_a_slow_job_is_tagged_once_and_nobody_is_told(check, slack):
    announced = []

    def receive(job, tag, **kwargs):
        announced.append((job.pk, tag))

    job_tagged.connect(receive)
    [job], _ = ended(run_seconds=301, tags=["mine"]), ended(run_seconds=301, tags=["slow"])
    check(seconds=30)
    assert sorted(Job.objects.values_list("tags", flat=True)) == [["mine", "slow"], ["slow"]]
    assert (announced, slack.messages) == ([(job.pk, "slow")], [])


def test_stalled_waits_for_a_worker_to_restart_and_resolves_when_one_does(check, pagerduty):
    JobFactory()
    check(seconds=10)
    assert pagerduty.actions == []
    check(seconds=20)
    [incident] = pagerduty.open_incidents.values()
    assert "No worker is alive, and 1 job is queued." in incident["summary"]

    Worker.objects.create(name="w", slots=1, busy_slots=0, seen_at=Now())
    check()
    assert pagerduty.actions == ["trigger", "resolve"]


def asked(seconds):
    job = JobFactory(status=JobStatus.WAITING)
    now = timezone.now()
    return Question.objects.create(job=job, asked_at=now, deadline=now + timedelta(seconds=seconds))


@pytest.mark.parametrize(("allowed", "quiet_for"), [(1800, 1470), (120, 30)])
def test_a_question_alerts_near_its_deadline_until_answered(check, slack, allowed, quiet_for):
    question = asked(allowed)
    check(skip=quiet_for, seconds=20)
    assert slack.messages == []
    check(seconds=30)
    assert ids_in(slack.messages[0]) == {str(question.job_id)}

    Question.objects.update(closed_at=timezone.now())
    check()
    assert slack.messages[1].startswith("Resolved: needs a person: question")


def test_a_question_answered_before_the_message_is_not_reported(check):
    asked(1800)
    check(skip=1600)
    Question.objects.update(closed_at=timezone.now())
    check(seconds=20)
    assert not Alert.objects.exists()


def test_reviews_alert_after_a_day_until_they_are_decided(check, slack):
    for hours in (30, 1):
        opened_at = timezone.now() - timedelta(hours=hours)
        ReviewItem.objects.create(job=ended()[0], opened_at=opened_at)
    check()
    assert "1 job is still waiting for review after 24 hours" in slack.messages[0]
    ReviewItem.objects.update(verdict="approved", decided_at=timezone.now())
    check(seconds=40)
    assert slack.messages[1].startswith("Resolved")


def test_thumbs_down_count_only_for_the_rules_graph(check, slack):
    add_rule(Kind.THUMBS_DOWN, 25, graph="echo", min_sample=3)
    for graph, positive in [("echo", False), ("echo", True), ("echo", True), *[("b", True)] * 5]:
        Feedback.objects.create(job=ended(graph=graph, ago=9000)[0], positive=positive)
    enter_in_ledger()
    check()
    assert "1 of 3 thumbs in the last hour on echo jobs pointed down (33.3%)" in slack.messages[0]


def test_a_new_thumb_does_not_bring_a_jobs_old_ones_into_the_window(check, slack):
    add_rule(Kind.THUMBS_DOWN, 25, min_sample=1)
    [job], last_week = ended(ago=700_000), timezone.now() - timedelta(days=7)
    for _ in range(3):
        Feedback.objects.create(job=job, positive=False, given_at=last_week)
    Feedback.objects.create(job=job, positive=True)
    enter_in_ledger()
    check()
    assert slack.messages == []

    [erased] = ended()
    Feedback.objects.create(job=erased, positive=False)
    enter_in_ledger()
    erased.delete()
    check()
    assert "1 of 2 thumbs in the last hour" in slack.messages[0]


def test_an_alert_stays_firing_while_an_upgrade_enters_its_windows_jobs(check, slack):
    add_rule(Kind.SPEND, 1, window_minutes=1440)
    ended(20, ago=40_000, running_cost_usd=Decimal("0.1"))
    check()
    Entry.objects.all().delete()
    sweep = Sweep.objects.create()
    check(seconds=60)
    sweep.created_before = timezone.now() - timedelta(hours=1)
    sweep.save()
    check(seconds=60)
    assert len(slack.messages) == 1

    sweep.created_before = timezone.now() - timedelta(days=2)
    sweep.save()
    check(seconds=60)
    assert slack.messages[1].startswith("Resolved")


def test_p95_ignores_the_slowest_twentieth(check, slack):
    add_rule(Kind.P95_DURATION, 10)
    ended(19, run_seconds=1), ended(run_seconds=50)
    check()
    assert slack.messages == []
    ended(run_seconds=40)
    check()
    assert "run time is 40 seconds, over 21 jobs" in slack.messages[0]


def test_daily_spend_adds_up_each_job_once_and_resolves_as_the_day_passes(check, slack):
    add_rule(Kind.SPEND, 1, window_minutes=1440, graph="echo")
    cost = {"running_cost_usd": Decimal("0.1")}
    ended(5, ago=90_000, **cost), ended(5, ago=80_000, **cost), ended(5, **cost)
    ended(5, graph="other", **cost), ended(5, purpose=Purpose.EVAL, **cost)
    check(seconds=20)
    assert slack.messages == []
    ended(ago=30, **cost)
    check()
    check(skip=10_000, seconds=40)
    assert "The echo jobs of the last 24 hours cost $1.10." in slack.messages[0]
    assert "cost $0.60." in slack.messages[1]


@pytest.mark.parametrize(
    "change", [lambda rules: rules.update(is_active=False, channels=[]), lambda r: r.delete()]
)
def test_an_incident_does_not_outlive_its_rule(check, pagerduty, change):
    failed(10)
    check()
    change(Rule.objects.all())
    check(seconds=10)
    assert pagerduty.actions == ["trigger", "resolve"]


def test_a_rule_that_cannot_be_checked_holds_up_no_other(check, monkeypatch, caplog):
    monkeypatch.setitem(levels.MEASURES, Kind.ERROR_RATE, lambda rule, at: 1 / 0)
    JobFactory()
    check(seconds=30)
    assert Alert.objects.get().name == "stalled"
    assert "ZeroDivisionError" in caplog.text


def test_a_locked_job_holds_up_no_rule_but_the_one_that_tags_it(transactional_db, check):
    [slow], _ = ended(run_seconds=301), JobFactory()
    with psycopg.connect(**connection.get_connection_params()) as other:
        other.execute("SELECT FROM jobs_job WHERE id = %s FOR UPDATE", [slow.pk])
        check(seconds=20)
    assert Alert.objects.get().name == "stalled"

    check()
    assert Job.objects.get(pk=slow.pk).tags == ["slow"]


def test_pruning_keeps_what_still_fires(db):
    long_ago = timezone.now() - timedelta(days=400)
    Alert.objects.create(name="over", fired_at=long_ago, resolved_at=long_ago)
    Alert.objects.create(name="firing", fired_at=long_ago)
    prune_history()
    assert Alert.objects.get().name == "firing"
