"""What an alert says, and handing that to the outbox for each of its channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any
from uuid import UUID

from django.conf import settings
from django.contrib.auth.models import User
from django.urls import reverse
from django.utils import timezone

from jobs.outbox.services import enqueue
from jobs.outbox.webhooks import enqueue_webhook
from observability.alerts.models import Alert, ChannelName


class Event(StrEnum):
    FIRED = "fired"
    UPDATED = "updated"
    RESOLVED = "resolved"


@dataclass(frozen=True)
class Notice:
    summary: str
    link: str = ""
    details: Sequence[str] = ()
    # Each job's id, and the rest of a sentence about it.
    jobs: Sequence[tuple[UUID, str]] = ()


def page_link(name: str, *args: object, query: dict[str, str] | None = None) -> str:
    return f"{settings.AGENTOPS_PUBLIC_URL}{reverse(f'admin:{name}', args=args, query=query)}"


def job_link(job_id: UUID) -> str:
    return page_link("jobs_job_change", job_id)


def email_recipients(own: Sequence[str]) -> list[str]:
    admins = User.objects.filter(is_superuser=True, is_active=True).exclude(email="")
    return list(own or settings.AGENTOPS_ALERT_EMAILS or admins.values_list("email", flat=True))


def missing_setting(channel: str, recipients: Sequence[str] = ()) -> str:
    """What must be set before the channel can be used; empty if nothing."""
    if channel == ChannelName.SLACK:
        return "" if settings.SLACK_WEBHOOK_URL else "SLACK_WEBHOOK_URL"
    if channel == ChannelName.PAGERDUTY:
        return "" if settings.PAGERDUTY_ROUTING_KEY else "PAGERDUTY_ROUTING_KEY"
    if not settings.AGENTOPS_EMAIL_IS_SET:
        return "EMAIL_URL"
    return "" if email_recipients(recipients) else "AGENTOPS_ALERT_EMAILS"


def send_notice(alert: Alert, event: Event, notice: Notice) -> None:
    """Write the messages in the caller's transaction. Those of one alert arrive in order."""
    alert.notices += 1
    alert.noticed_at = timezone.now()
    alert.save()
    key = f"{alert.thread}:{alert.notices}"
    words = {"name": alert.name, "summary": notice.summary, "details": list(notice.details)}
    # Ours, and not redacted: a run of digits in an id can look like a card number.
    facts: dict[str, Any] = {
        "alert": alert.thread,
        "event": event.value,
        "severity": alert.severity,
        "at": alert.noticed_at,
        "link": notice.link,
        "jobs": [{"id": pk, "text": text, "link": job_link(pk)} for pk, text in notice.jobs],
    }
    for channel in alert.channels:
        addressed = facts | {"to": alert.recipients} if channel == ChannelName.EMAIL else facts
        enqueue(channel=channel, key=key, thread=alert.thread, payload=words, verbatim=addressed)
    for webhook in alert.webhooks.filter(is_active=True):
        enqueue_webhook(
            webhook=webhook,
            event=f"alert.{event}",
            key=key,
            thread=alert.thread,
            data=words | facts,
        )
