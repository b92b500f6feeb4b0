import re
from datetime import timedelta

import pytest
from django.utils import timezone

from jobs.models import Question
from jobs.outbox.models import Message
from jobs.review.models import ReviewItem
from observability.alerts.models import Alert, Kind, Rule
from observability.alerts.preview import preview_rule
from observability.alerts.services import record_outside_alert, send_test_message
from tests.support.factories import JobFactory, enter_in_ledger

RULES = "/admin/alerts/rule/"
FORM = {
    "name": "mine",
    "is_active": "on",
    "kind": Kind.SPEND,
    "threshold": "25",
    "window_minutes": "1440",
    "min_sample": "1",
    "severity": "warning",
    "channels": ["slack", "email"],
    "recipients": "a@example.com, b@example.com",
}


def days_ago(days):
    return timezone.now() - timedelta(days=days)


def test_the_list_words_each_rule_and_names_the_setting_that_it_lacks(admin_client, shipped_rules):
    page = admin_client.get(RULES).text
    assert "Over 10% of the jobs of the last hour failed, given at least 10" in page
    assert "Slack: set SLACK_WEBHOOK_URL" in page


def test_an_admin_adds_a_rule_for_one_graph(admin_client):
    assert admin_client.post(f"{RULES}add/", FORM | {"graph": "triage"}).status_code == 302
    rule = Rule.objects.get(name="mine")
    assert (rule.graph, rule.recipients) == ("triage", ["a@example.com", "b@example.com"])


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"kind": Kind.QUALITY, "threshold": "0.7"}, "threshold"),
        ({"kind": Kind.ERROR_RATE, "threshold": "100"}, "threshold"),
        ({"threshold": "-1"}, "threshold"),
        ({"threshold": ""}, "threshold"),
        ({"window_minutes": "0"}, "window_minutes"),
        ({"graph": "no such graph"}, "graph"),
        ({"tag": "dear"}, "tag"),
        ({"recipients": "a@example.com\nBcc: b@example.com"}, "recipients"),
    ],
)
def test_a_rule_that_could_not_work_is_refused(admin_client, change, field):
    response = admin_client.post(f"{RULES}add/", FORM | change)
    assert list(response.context["adminform"].form.errors) == [field]


@pytest.mark.parametrize("kind", Kind)
@pytest.mark.parametrize("threshold", [0, 99_999_999])
def test_every_kind_has_a_preview(admin_client, kind, threshold):
    rule = Rule.objects.create(name="r", kind=kind, threshold=threshold, window_minutes=1440)
    assert "It would" in admin_client.get(f"{RULES}{rule.pk}/preview/").text


def test_a_preview_tries_other_figures_and_changes_nothing(admin_client, shipped_rules, slack):
    job = JobFactory(completed=True, finished_at=days_ago(2), run_seconds=100)
    rule = shipped_rules["slow job"]
    url, figures = f"{RULES}{rule.pk}/preview/", {"window_minutes": 15, "min_sample": 1}

    assert str(job.pk) not in admin_client.get(url).text
    assert str(job.pk) in admin_client.get(url, figures | {"threshold": 50}).text
    assert "Enter a number" in admin_client.get(url, figures | {"threshold": "x"}).text
    job.refresh_from_db(), rule.refresh_from_db()
    assert (job.tags, rule.threshold, Alert.objects.count()) == ([], 300, 0)


def test_a_preview_shows_when_each_past_spike_began_and_ended(shipped_rules):
    for days in (2.01, 5.01, 9):
        JobFactory.create_batch(10, owner=None, status="failed", finished_at=days_ago(days))
    enter_in_ledger()
    newer, older = preview_rule(rule=shipped_rules["error spike"]).episodes
    assert newer.fired_at - older.fired_at == timedelta(days=3)
    assert newer.resolved_at - newer.fired_at == timedelta(hours=1)


def test_previews_find_past_waits_for_a_person(shipped_rules):
    job, deadline = JobFactory(completed=True), days_ago(2)
    for spare in (60, 1000):
        closed_at = deadline - timedelta(seconds=spare)
        Question.objects.create(
            job=job, asked_at=days_ago(3), deadline=deadline, closed_at=closed_at
        )
    ReviewItem.objects.create(
        job=job, opened_at=days_ago(5), decided_at=days_ago(2), verdict="approved"
    )
    assert len(preview_rule(rule=shipped_rules["needs a person: question"]).hits) == 1
    [episode] = preview_rule(rule=shipped_rules["needs a person: review"]).episodes
    assert (episode.resolved_at - episode.fired_at).days in (1, 2)


def test_a_test_message_leads_to_a_page_that_shows_how_it_went(
    admin_client, shipped_rules, slack, deliver
):
    slack.fail(404, times=None)
    response = admin_client.post(f"{RULES}{shipped_rules['quality'].pk}/test/")
    deliver()
    assert "answered 404" in admin_client.get(response.url).text


def test_a_test_with_no_channel_set_up_says_what_to_set(admin_client, shipped_rules):
    response = admin_client.post(f"{RULES}{shipped_rules['stalled'].pk}/test/", follow=True)
    assert "PagerDuty needs PAGERDUTY_ROUTING_KEY" in response.text
    assert not Alert.objects.exists()


def test_a_reviewer_can_neither_preview_nor_send(reviewer_client, shipped_rules, slack):
    url = f"{RULES}{shipped_rules['quality'].pk}"
    assert reviewer_client.get(f"{url}/preview/").status_code == 403
    assert reviewer_client.post(f"{url}/test/").status_code == 403
    assert not Message.objects.exists()


def test_the_history_shows_others_text_as_text(admin_client):
    text = "<script>1</script>"
    alert = record_outside_alert(source="x", key="1", name=text, summary=text, details=[text])
    for url in ("/admin/alerts/alert/", f"/admin/alerts/alert/{alert.pk}/change/"):
        page = admin_client.get(url).text
        assert "&lt;script&gt;1" in page and text not in page


def test_the_links_in_messages_lead_to_pages(admin_client, check, judged):
    JobFactory.create_batch(10, owner=None, status="failed", finished_at=timezone.now())
    enter_in_ledger()
    Rule.objects.filter(name="error spike").update(graph="echo")
    ReviewItem.objects.create(job=JobFactory(), opened_at=days_ago(2))
    check(seconds=30)
    links = Alert.objects.values_list("link", flat=True)
    assert [admin_client.get(link).status_code for link in links] == [200] * 3
    assert "Alerts firing" in admin_client.get("/admin/").text


def test_a_reviewer_can_open_what_messages_and_alerts_link_to(
    reviewer_client, check, shipped_rules, slack
):
    JobFactory.create_batch(2, completed=True, running_cost_usd=1)
    send_test_message(rule=shipped_rules["quality"])
    check(seconds=20)
    links = {message.payload["link"] for message in Message.objects.all()}

    assert len(links) == 2
    for link in links:
        page = reviewer_client.get(link)
        assert page.status_code == 200
        for onward in re.findall(r'<a [^>]*href="(/admin/[^"]+)"', page.text):
            assert reviewer_client.get(onward).status_code == 200, onward
    assert "Alert firing" in reviewer_client.get("/admin/").text
