"""Writing, resending and removing messages."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.db.models.functions import Now
from django.utils import timezone

from jobs.lib.jsonable import to_jsonable
from jobs.lib.text import clean_text
from jobs.outbox.models import PENDING, Lane, Message, MessageStatus
from jobs.privacy.redaction import redact

BACKLOG_COUNT_LIMIT = 100_000
PRUNE_BATCH_SIZE = 5_000


def enqueue(
    *,
    channel: str,
    key: str,
    payload: Mapping[str, Any],
    verbatim: Mapping[str, Any] | None = None,
    thread: str = "",
    destination: str = "",
    job_id: UUID | None = None,
) -> None:
    """Write a message in the caller's transaction, unless its lane already has that key.

    `payload` is redacted; `verbatim` is merged into it as it is, for recipients and the like.
    Messages of one channel, destination and `thread` are delivered in the order written.
    """
    message = Message(
        channel=channel,
        destination=destination,
        key=clean_text(key),
        thread=clean_text(thread),
        payload=to_jsonable({**redact(payload), **(verbatim or {})}),
        job_id=job_id,
    )
    Message.objects.bulk_create([message], ignore_conflicts=True)


@transaction.atomic
def send_again(*, messages: QuerySet[Message]) -> int:
    """Queue messages afresh, and return how many.

    What followed them in their threads goes again too: a repeated "firing" must not be the last
    word on an alert that has since been resolved.
    """
    chosen = Message.objects.filter(pk__in=messages.values("pk"))
    threaded = chosen.exclude(thread="")
    earlier = threaded.filter(
        channel=OuterRef("channel"),
        destination=OuterRef("destination"),
        thread=OuterRef("thread"),
        pk__lt=OuterRef("pk"),
    )
    followers = Message.objects.exclude(thread="").filter(
        Exists(earlier), thread__in=threaded.values("thread")
    )
    return Message.objects.filter(pk__in=chosen.values("pk").union(followers.values("pk"))).update(
        status=MessageStatus.PENDING,
        attempts=0,
        queued_at=Now(),
        next_attempt_at=Now(),
        finished_at=None,
    )


def discard_messages(*, job_ids: Iterable[UUID]) -> int:
    """Remove every message about these jobs, sent or not."""
    return Message.objects.filter(job_id__in=job_ids).delete()[0]


def prune_delivered() -> int:
    """Remove messages delivered before the retention period. Failed ones stay for an admin."""
    cutoff = timezone.now() - timedelta(days=settings.AGENTOPS_OUTBOX_KEEP_DAYS)
    old = Message.objects.filter(status=MessageStatus.DELIVERED, finished_at__lt=cutoff)
    total = 0
    while removed := old.filter(pk__in=old.values("pk")[:PRUNE_BATCH_SIZE]).delete()[0]:
        total += removed
    return total


@dataclass(frozen=True)
class Backlog:
    pending: int
    failed: int
    oldest_queued_at: datetime | None


def backlog() -> Backlog:
    """What has not gone out. Counts stop at `BACKLOG_COUNT_LIMIT`, so that a scrape stays cheap."""
    pending = Message.objects.filter(PENDING)
    failed = Message.objects.filter(status=MessageStatus.FAILED)
    return Backlog(
        pending=pending.values("pk")[:BACKLOG_COUNT_LIMIT].count(),
        failed=failed.values("pk")[:BACKLOG_COUNT_LIMIT].count(),
        oldest_queued_at=pending.order_by("pk").values_list("queued_at", flat=True).first(),
    )


def channel_error(*, channel: str) -> str | None:
    """Why the channel's latest send failed, or None if it worked or there has been none."""
    failing = Lane.objects.filter(~Q(last_error=""), channel=channel)
    return failing.values_list("last_error", flat=True).first()
