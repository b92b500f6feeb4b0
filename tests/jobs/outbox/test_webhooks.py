import base64
import hashlib
import hmac
import time

import pytest

from jobs.outbox.models import Message, Webhook
from jobs.outbox.webhooks import enqueue_webhook

pytestmark = pytest.mark.django_db


@pytest.fixture
def webhook(loopback):
    events = ["job.finished", "job.waiting"]
    return Webhook.objects.create(name="CI", url=f"{loopback.url}/hook", events=events)


def test_a_receiver_can_verify_the_signature(webhook, loopback, deliver):
    enqueue_webhook(webhook=webhook, event="test", key="k", data={"title": "né"})
    deliver()

    (request,) = loopback.requests
    message_id, timestamp = request.headers["webhook-id"], request.headers["webhook-timestamp"]
    key = base64.b64decode(webhook.secret.split("_", 1)[1])
    digest = hmac.new(key, f"{message_id}.{timestamp}.".encode() + request.body, hashlib.sha256)
    assert (
        request.headers["webhook-signature"] == f"v1,{base64.b64encode(digest.digest()).decode()}"
    )
    assert int(timestamp) == pytest.approx(time.time(), abs=60)
    assert request.json["data"] == {"title": "né"}


def test_a_mended_address_applies_to_what_is_waiting(webhook, loopback, deliver):
    enqueue_webhook(webhook=webhook, event="test", key="k", data={})
    loopback.fail(502)
    deliver()
    Webhook.objects.update(url=f"{loopback.url}/mended")
    deliver()

    assert [request.path for request in loopback.accepted] == ["/mended"]


def test_a_webhook_that_was_switched_off_gets_nothing_more(webhook, loopback, deliver):
    enqueue_webhook(webhook=webhook, event="test", key="k", data={})
    Webhook.objects.update(is_active=False)
    deliver()

    assert loopback.requests == []
    assert "switched off" in Message.objects.get(status="failed").last_error
