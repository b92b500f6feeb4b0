"""Slack's incoming webhook."""

from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import quote

from django.conf import settings

from jobs.outbox.channels import Channel, DeliveryError, register
from jobs.outbox.http import request
from jobs.outbox.models import Message
from observability.alerts.channels import heading
from observability.alerts.models import ChannelName

LONGEST_HEADER = 150
LONGEST_SECTION = 3000
MOST_BLOCKS = 50


@register
class Slack(Channel):
    name = ChannelName.SLACK.value
    min_interval_seconds = 1

    def send(self, message: Message) -> None:
        if not settings.SLACK_WEBHOOK_URL:
            raise DeliveryError("SLACK_WEBHOOK_URL is not set for the scheduler.")
        request("POST", settings.SLACK_WEBHOOK_URL, json=slack_body(message.payload))


def slack_body(payload: Mapping[str, Any]) -> dict[str, Any]:
    """Others' words go in plain text, where Slack reads no mention, link or formatting."""
    title = heading(payload)
    words = [_fitted(line, LONGEST_SECTION) for line in (payload["summary"], *payload["details"])]
    links = [
        f"{_link(job['link'], job['id'])} {_fitted(job['text'], 500)}" for job in payload["jobs"]
    ]
    if payload["link"]:
        links.append(_link(payload["link"], "Open"))
    blocks = [
        {"type": "header", "text": {"type": "plain_text", "text": _fitted(title, LONGEST_HEADER)}},
        *_sections(words, {"type": "plain_text", "emoji": False}),
        # verbatim: otherwise Slack makes a mention of a bare @here.
        *_sections(links, {"type": "mrkdwn", "verbatim": True}),
    ]
    # For notifications, and for services that take Slack's format but show no blocks.
    fallback = [f"{title}. {payload['summary']}", payload["link"]]
    fallback += [job["id"] for job in payload["jobs"]]
    return {
        "text": _fitted("\n".join(filter(None, fallback)), LONGEST_SECTION),
        "mrkdwn": False,
        "blocks": blocks[:MOST_BLOCKS],
    }


def _sections(lines: Iterable[str], style: Mapping[str, Any]) -> list[dict[str, Any]]:
    texts: list[str] = []
    for line in filter(str.strip, lines):
        if texts and len(texts[-1]) + len(line) < LONGEST_SECTION:
            texts[-1] += f"\n{line}"
        else:
            texts.append(line)
    return [{"type": "section", "text": {**style, "text": text}} for text in texts]


def _link(url: str, label: str) -> str:
    address = _escape(quote(url, safe=":/?#[]@!$&'()*+,;=%"))
    return f"<{address}|{label}>" if len(address) < LONGEST_SECTION - 600 else label


def _fitted(text: str, limit: int) -> str:
    """Escaped, and cut to the limit outside any entity."""
    escaped = _escape(text)
    if len(escaped) <= limit:
        return escaped
    kept = escaped[: limit - 1]
    return (kept[: kept.rfind("&")] if kept.rfind("&") > kept.rfind(";") else kept) + "…"


def _escape(text: str) -> str:
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
