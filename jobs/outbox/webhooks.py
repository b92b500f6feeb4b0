"""Signed webhooks, in the Standard Webhooks format."""

import base64
import hashlib
import hmac
import json
import time
from collections.abc import Mapping
from typing import Any
from uuid import UUID

from django.db.models import QuerySet
from django.utils import timezone

from jobs.lib.prepared import prepared
from jobs.outbox.channels import Channel, DeliveryError, register
from jobs.outbox.http import request
from jobs.outbox.job_payloads import fill_in
from jobs.outbox.models import Message, Webhook, signing_key
from jobs.outbox.services import enqueue


@prepared
def subscribers(event: str) -> QuerySet[Webhook]:
    return Webhook.objects.filter(is_active=True, events__contains=[event])


def enqueue_webhook(
    *,
    webhook: Webhook,
    event: str,
    key: str,
    data: Mapping[str, Any],
    verbatim: Mapping[str, Any] | None = None,
    thread: str = "",
    job_id: UUID | None = None,
) -> None:
    enqueue(
        channel=WebhookChannel.name,
        destination=str(webhook.pk),
        key=key,
        payload={"type": event, "timestamp": timezone.now(), "data": data},
        verbatim=verbatim,
        thread=thread,
        job_id=job_id,
    )


def sign(*, secret: str, message_id: str, timestamp: int, body: bytes) -> str:
    signed = f"{message_id}.{timestamp}.".encode() + body
    return "v1," + base64.b64encode(hmac.digest(signing_key(secret), signed, "sha256")).decode()


@register
class WebhookChannel(Channel):
    name = "webhook"

    def send(self, message: Message) -> None:
        # Read at each attempt, so that a mended address or a new secret applies to the backlog.
        webhook = Webhook.objects.filter(pk=message.destination, is_active=True).first()
        if webhook is None:
            raise DeliveryError("The webhook was deleted or switched off.", permanent=True)

        fill_in(message)
        body = json.dumps(message.payload, separators=(",", ":")).encode()
        digest = hashlib.sha256(f"{webhook.pk}:{message.key}".encode()).hexdigest()
        message_id, timestamp = f"msg_{digest[:32]}", int(time.time())
        headers = {
            "Content-Type": "application/json",
            "webhook-id": message_id,
            "webhook-timestamp": str(timestamp),
            "webhook-signature": sign(
                secret=webhook.secret, message_id=message_id, timestamp=timestamp, body=body
            ),
        }
        request("POST", webhook.url, content=body, headers=headers, ignore_body=True)
