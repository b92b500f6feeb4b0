"""What an alert says, and handing that to the outbox for each of its channels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any
from uuid import UUID

from django.conf import settings
from django.contrib.auth.models import User
from django.urls import reverse
from django.utils import timezone

from jobs.outbox.models import Webhook
from jobs.outbox.services import enqueue
from jobs.outbox.webhooks import enqueue_webhook
from observability.alerts.models import Alert, ChannelName, Rule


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


@dataclass(frozen=True)
class Routes:
    """Where a notice goes."""

    channels: list[str]
    recipients: list[str]
    webhooks: list[Webhook]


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


def usable_routes(
    channels: Sequence[str], recipients: Sequence[str] = (), webhooks: Iterable[Webhook] = ()
) -> Routes:
    """Those that are set up now."""
    usable = [name for name in dict.fromkeys(channels) if not missing_setting(name, recipients)]
    addresses = email_recipients(recipients) if ChannelName.EMAIL in usable else []
    return Routes(usable, addresses, [webhook for webhook in webhooks if webhook.is_active])


def routes_of(rule: Rule) -> Routes:
    return usable_routes(rule.channels, rule.recipients, rule.webhooks.all())


def send_notice(alert: Alert, event: Event, notice: Notice) -> None:
    """An update goes where the rule says now. The end goes wherever the alert has been sent."""
    alert.notices += 1
    alert.noticed_at = timezone.now()
    alert.save()
    if event == Event.UPDATED and alert.rule:
        routes = routes_of(alert.rule)
    else:
        webhooks = list(alert.webhooks.filter(is_active=True))
        routes = Routes(alert.channels, alert.recipients, webhooks)
    enqueue_notice(alert, event, notice, routes, key=f"{alert.thread}:{alert.notices}")


def enqueue_notice(alert: Alert, event: Event, notice: Notice, routes: Routes, *, key: str) -> None:
    """Write the messages in the caller's transaction. Those of one alert arrive in order."""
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
    for channel in routes.channels:
        addressed = facts | {"to": routes.recipients} if channel == ChannelName.EMAIL else facts
        enqueue(channel=channel, key=key, thread=alert.thread, payload=words, verbatim=addressed)
    for webhook in routes.webhooks:
        enqueue_webhook(
            webhook=webhook,
            event=f"alert.{event}",
            key=key,
            thread=alert.thread,
            data=words | facts,
        )
