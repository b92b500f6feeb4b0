"""Real schedulers, with no worker."""

from datetime import timedelta

from django.db.models.functions import Now

from jobs.models import Job
from jobs.outbox.models import Lane, Message
from observability.alerts.models import Alert, Rule
from tests.support.factories import JobFactory
from tests.support.waiting import wait_until


def test_each_channel_gets_one_firing_and_one_end_through_an_outage_and_a_restart(
    stack, shipped_rules, slack, pagerduty, smtp, loopback
):
    stack.env |= slack.env | pagerduty.env | smtp.env | {"AGENTOPS_ALERT_EMAILS": "a@example.com"}
    Rule.objects.filter(name="stalled").update(
        threshold=0, channels=["slack", "pagerduty", "email"]
    )
    shipped_rules["stalled"].webhooks.create(name="hook", url=loopback.url)
    services = (slack, pagerduty, smtp, loopback)
    for service in services:
        service.down()
    JobFactory()

    schedulers = [stack.scheduler(), stack.scheduler()]
    for scheduler in schedulers:
        scheduler.wait_for_output("Scheduler started")
    wait_until(lambda: Message.objects.exclude(last_error="").count() == 4, timeout=60)
    Job.objects.update(status="paused")
    wait_until(lambda: Message.objects.count() == 8)
    for scheduler in schedulers:
        scheduler.destroy()

    for service in services:
        service.up()
    # As if the backoff, and the lease of a sender that was killed, had run out.
    Lane.objects.update(free_at=Now())
    Message.objects.update(next_attempt_at=Now() - timedelta(seconds=1))
    stack.scheduler(), stack.scheduler()
    wait_until(lambda: Message.objects.filter(status="delivered").count() == 8, timeout=60)

    assert Alert.objects.count() == 1
    assert [text.split("\n")[0] for text in slack.messages] == [
        "Alert: stalled",
        "Resolved: stalled",
    ]
    assert (pagerduty.actions, pagerduty.open_incidents) == (["trigger", "resolve"], {})
    assert [mail["Subject"].split(":")[0] for _, mail in smtp.mails] == [
        "[AgentOps] Alert",
        "[AgentOps] Resolved",
    ]
    assert [each.json["type"] for each in loopback.accepted] == ["alert.fired", "alert.resolved"]
