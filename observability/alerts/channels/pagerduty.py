"""PagerDuty's Events API v2. An alert's trigger and its resolve share one key."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from django.conf import settings

from jobs.outbox.channels import Channel, DeliveryError, register
from jobs.outbox.http import request
from jobs.outbox.models import Message
from observability.alerts.channels import one_line
from observability.alerts.models import ChannelName
from observability.alerts.notices import Event

LONGEST_SUMMARY = 1024


@register
class PagerDuty(Channel):
    name = ChannelName.PAGERDUTY.value
    min_interval_seconds = 0.5

    def send(self, message: Message) -> None:
        if not settings.PAGERDUTY_ROUTING_KEY:
            raise DeliveryError("PAGERDUTY_ROUTING_KEY is not set for the scheduler.")
        body = {"routing_key": settings.PAGERDUTY_ROUTING_KEY, **_event(message.payload)}
        request("POST", settings.PAGERDUTY_EVENTS_URL, json=body)


def _event(payload: Mapping[str, Any]) -> dict[str, Any]:
    if payload["event"] == Event.RESOLVED:
        return {"event_action": "resolve", "dedup_key": payload["alert"]}
    return {
        "event_action": "trigger",
        "dedup_key": payload["alert"],
        "payload": {
            "summary": one_line(f"{payload['name']}: {payload['summary']}")[:LONGEST_SUMMARY],
            "source": urlsplit(settings.AGENTOPS_PUBLIC_URL).netloc,
            "severity": payload["severity"],
            "timestamp": payload["at"],
            "class": payload["name"],
            "custom_details": {"details": payload["details"], "jobs": payload["jobs"]},
        },
        "client": "AgentOps",
        "client_url": settings.AGENTOPS_PUBLIC_URL,
        "links": [{"href": payload["link"], "text": "Open"}] if payload["link"] else [],
    }
