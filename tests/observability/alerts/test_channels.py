import base64
import hmac
import re
from uuid import UUID, uuid4

import pytest
from django.utils import timezone
from hypothesis import given
from hypothesis import strategies as st

from jobs.errors import InvalidInput
from jobs.outbox.models import Lane, Message, Webhook
from observability.alerts.channels.slack import slack_body
from observability.alerts.models import Alert, Kind, Rule
from observability.alerts.services import record_outside_alert, send_test_message

EVERYWHERE = ["slack", "pagerduty", "email"]


def report(**fields):
    defaults = {"source": "other", "key": "1", "name": "Latency", "summary": "It is high."}
    return record_outside_alert(**defaults | {"channels": EVERYWHERE} | fields)


def test_an_outside_alert_is_recorded_and_sent_once(slack, pagerduty, smtp, deliver):
    report(), report()
    deliver()
    assert Alert.objects.count() == 1
    assert (len(slack.messages), len(pagerduty.actions), len(smtp.mails)) == (1, 1, 1)


def test_a_channel_that_is_not_set_up_queues_nothing(db):
    assert report().channels == []
    assert not Message.objects.exists()


def test_an_unknown_channel_is_refused(db):
    with pytest.raises(InvalidInput, match="'sms'"):
        report(channels=["sms"])


def test_others_text_stays_text(slack, pagerduty, smtp, deliver):
    text = "<!channel> *a* & <https://x.example|b>\r\nBcc: x\u2028=?utf-8?q?=0A?=\x00\ud800"
    report(name=text, summary=text + "é" * 5000, details=["<" * 5000] * 30)
    deliver()

    assert b"<!channel>" not in slack.accepted[0].body
    assert "&lt;!channel&gt; *a* &amp;" in slack.messages[0]
    [(recipients, mail)] = smtp.mails
    assert (recipients, mail["Bcc"]) == (["ops@example.com"], None)
    assert mail["Subject"].isprintable() and "<!channel>" in mail.get_content()
    assert pagerduty.actions == ["trigger"]


@given(st.text("<>&!@a\n", max_size=20), st.integers(1, 900))
def test_slack_gets_no_markup_and_no_cut_entity_from_any_text(piece, times):
    text = piece * times
    payload = {"event": "fired", "name": text, "summary": text, "details": [text] * 3}
    body = slack_body(payload | {"link": "", "jobs": []})
    words = [block["text"]["text"] for block in body["blocks"]]
    assert len(words[0]) <= 150
    for each in [body["text"], *words]:
        assert 0 < len(each) <= 3000
        assert not re.search("[<>]|&(?!amp;|lt;|gt;)", each)


def test_secrets_are_redacted_and_ids_are_not(slack, deliver):
    like_a_card = UUID("41111111-1111-1111-1111-111111111111")
    report(summary="Ask ann@example.com", job_ids=[like_a_card])
    deliver()
    assert "ann@example.com" not in slack.messages[0]
    assert f"/admin/jobs/job/{like_a_card}/change/" in slack.messages[0]


def test_a_hundred_jobs_fit_one_slack_message(slack, deliver):
    ids = [uuid4() for _ in range(100)]
    report(job_ids=ids)
    deliver()
    assert all(str(pk) in slack.messages[0] for pk in ids)


@pytest.mark.parametrize("service", ["slack", "pagerduty"])
def test_a_429_is_waited_out(request, service, deliver):
    server = request.getfixturevalue(service)
    server.fail(429, retry_after=600)
    report()
    deliver()
    assert (Lane.objects.get().free_at - timezone.now()).total_seconds() > 590
    deliver()
    assert [each.status for each in server.requests] == [429, 202 if service != "slack" else 200]


@pytest.mark.parametrize(("reply", "status"), [("451 Later", "delivered"), ("554 No", "failed")])
def test_mail_is_retried_only_after_a_temporary_refusal(smtp, deliver, reply, status):
    smtp.refusals.append(reply)
    report()
    deliver(), deliver()
    assert Message.objects.get().status == status


def test_mail_goes_to_the_admins_where_no_recipient_is_named(smtp, settings, admin_user, deliver):
    settings.AGENTOPS_ALERT_EMAILS = []
    report()
    deliver()
    assert smtp.mails[0][0] == [admin_user.email]


def test_a_test_message_reaches_every_channel_and_leaves_no_incident(
    slack, pagerduty, smtp, loopback, deliver
):
    rule = Rule.objects.create(
        name="r", kind=Kind.SPEND, threshold=1, channels=EVERYWHERE, recipients=["a@example.com"]
    )
    webhook = rule.webhooks.create(name="hook", url=loopback.url)
    send_test_message(rule=rule)
    deliver()

    assert "Nothing is wrong" in slack.messages[0]
    assert (pagerduty.actions, pagerduty.open_incidents) == (["trigger", "resolve"], {})
    (recipients, first), (_, second) = smtp.mails
    assert recipients == ["a@example.com"] and second["In-Reply-To"] == first["Message-ID"]
    assert [each.json["type"] for each in loopback.accepted] == ["alert.fired", "alert.resolved"]
    assert all(is_signed(each, webhook) for each in loopback.accepted)


def is_signed(request, webhook: Webhook):
    headers, key = request.headers, base64.b64decode(webhook.secret.removeprefix("whsec_"))
    signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + request.body
    digest = base64.b64encode(hmac.digest(key, signed, "sha256")).decode()
    return headers["webhook-signature"] == f"v1,{digest}"
