"""Channels that are set up or taken away while an alert is firing."""

from observability.alerts.models import Alert
from tests.observability.alerts.test_rules import costly, failed, ids_in


def test_slack_set_up_during_an_alert_hears_of_it_and_of_the_next_job(check, request):
    costly()
    check(seconds=20)
    assert Alert.objects.get().channels == []

    slack = request.getfixturevalue("slack")
    [job] = costly()
    check(seconds=60)

    caught_up, update = slack.messages
    assert "It has been firing since" in caught_up and "/admin/alerts/alert/" in caught_up
    assert ids_in(update) == {str(job.pk)}


def test_pagerduty_set_up_during_a_spike_gets_one_trigger_and_its_end(check, request):
    failed(10)
    check(seconds=10)

    pagerduty = request.getfixturevalue("pagerduty")
    check(seconds=30)
    assert pagerduty.actions == ["trigger"]

    check(skip=3600, seconds=60)
    assert (pagerduty.actions, pagerduty.open_incidents) == (["trigger", "resolve"], {})


def test_an_added_address_or_webhook_is_told_and_nobody_is_told_twice(
    check, shipped_rules, smtp, loopback
):
    rule = shipped_rules["error spike"]
    failed(10)
    check()
    rule.webhooks.create(name="hook", url=loopback.url)
    for address in ("a@example.com", "b@example.com"):
        rule.channels = ["email"]
        rule.recipients.append(address)
        rule.save()
        check(seconds=20)
    assert [to for to, _ in smtp.mails] == [["a@example.com"], ["b@example.com"]]

    check(skip=3600, seconds=60)
    assert smtp.mails[2][0] == ["a@example.com", "b@example.com"]
    assert [each.json["type"] for each in loopback.accepted] == ["alert.fired", "alert.resolved"]


def test_a_channel_taken_off_the_rule_hears_only_of_the_end(check, slack):
    costly()
    check(seconds=20)
    rule = Alert.objects.get().rule
    rule.channels = []
    rule.save()

    costly()
    check(seconds=60)
    check(skip=60 * rule.window_minutes)

    _, end = slack.messages
    assert "after 2 jobs in all" in end
