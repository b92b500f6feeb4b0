"""One delivery: lease a lane, claim its next messages, send them, record what happened.

Leases and due times use the database's clock, so the schedulers' clocks need not agree.
"""

import logging
import traceback
from datetime import timedelta
from uuid import UUID

from django.db import connection, transaction
from django.db.models import Exists, Expression, F, OuterRef
from django.db.models.functions import Now

from jobs.lib.db import release_connection
from jobs.lib.text import clip_text
from jobs.outbox.channels import Channel, DeliveryError, registry
from jobs.outbox.models import PENDING, Lane, Message, MessageStatus
from jobs.privacy.errors import describe_error
from jobs.privacy.redaction import redact_text

logger = logging.getLogger(__name__)

GIVE_UP_AFTER = timedelta(days=3)
MAX_MESSAGE_BACKOFF_SECONDS = 15 * 60
MAX_LANE_BACKOFF_SECONDS = 30
MAX_RETRY_AFTER_SECONDS = 6 * 60 * 60
MAX_ERROR_LENGTH = 1_000
UNFINISHED = "Being sent."
INTERRUPTED = "Its scheduler stopped while sending it."

# Steps through the index from each lane's earliest message to the next lane's, so the cost
# follows the number of lanes and not the size of the backlog.
_DUE_LANES = """
    WITH RECURSIVE head AS (
        (SELECT channel, destination, next_attempt_at FROM outbox_message
         WHERE status = 'pending' ORDER BY 1, 2, 3 LIMIT 1)
        UNION ALL
        SELECT following.* FROM head, LATERAL (
            SELECT channel, destination, next_attempt_at FROM outbox_message
            WHERE status = 'pending' AND (channel, destination) > (head.channel, head.destination)
            ORDER BY 1, 2, 3 LIMIT 1
        ) following
    )
    SELECT channel, destination FROM head LEFT JOIN outbox_lane USING (channel, destination)
    WHERE GREATEST(next_attempt_at, free_at) <= statement_timestamp()
    ORDER BY free_at NULLS FIRST
"""


def due_lanes() -> list[Lane]:
    """The lanes that have a message due and are free to send it, longest idle first."""
    with connection.cursor() as cursor:
        cursor.execute(_DUE_LANES)
        names = cursor.fetchall()
    return [
        Lane.objects.get_or_create(channel=channel, destination=destination)[0]
        for channel, destination in names
    ]


def deliver_next(lane: Lane, *, lease: UUID) -> bool:
    """Try the lane's next message or batch. False if it has none due, is paused or is taken."""
    channel = registry.get(lane.channel, _UnknownChannel)
    messages = _claim(lane, channel, lease)
    if not messages:
        return False
    release_connection()
    error = _send(channel, messages)
    _record(lane, channel, lease, messages, error)
    return True


def release(leases: list[UUID]) -> None:
    """Hand over the lanes of sends that this process is abandoning."""
    Lane.objects.filter(lease__in=leases).update(lease=None, free_at=Now())


class _UnknownChannel(Channel):
    def send(self, message: Message) -> None:
        # Not permanent: during a deploy, a newer scheduler may know it.
        raise DeliveryError(f"No channel named {message.channel!r} is registered.")


@transaction.atomic
def _claim(lane: Lane, channel: type[Channel], lease: UUID) -> list[Message]:
    free = Lane.objects.filter(pk=lane.pk, free_at__lte=Now())
    if not free.select_for_update(skip_locked=True).first():
        return []
    messages = _next_messages(lane, channel.batch_size)
    while _set_aside_interrupted(lane, messages):
        messages = _next_messages(lane, channel.batch_size)
    if messages:
        free.update(lease=lease, free_at=_after(channel.lease_seconds))
        # Postponed before it is sent: one that kills the process waits like any other failure.
        for message in messages:
            message.attempts += 1
        lane.messages.filter(pk__in=[message.pk for message in messages]).update(
            attempts=F("attempts") + 1,
            last_error=UNFINISHED,
            next_attempt_at=_after(_message_backoff(messages)),
        )
    return messages


def _next_messages(lane: Lane, limit: int) -> list[Message]:
    pending = lane.messages.filter(PENDING)
    earlier = pending.exclude(thread="").filter(thread=OuterRef("thread"), pk__lt=OuterRef("pk"))
    due = pending.filter(~Exists(earlier), next_attempt_at__lte=Now())
    messages = list(due.order_by("next_attempt_at", "pk")[:limit])
    if messages and messages[0].send_alone:
        return messages[:1]
    return [message for message in messages if not message.send_alone]


def _set_aside_interrupted(lane: Lane, messages: list[Message]) -> bool:
    """One of these may be what killed its scheduler: try each alone, and not for ever."""
    interrupted = [m.pk for m in messages if m.attempts and m.last_error == UNFINISHED]
    if not interrupted:
        return False
    rows = lane.messages.filter(pk__in=interrupted)
    rows.update(send_alone=True, last_error=INTERRUPTED)
    rows.filter(queued_at__lt=Now() - GIVE_UP_AFTER, attempts__gt=1).update(
        status=MessageStatus.FAILED, finished_at=Now()
    )
    return True


def _send(channel: type[Channel], messages: list[Message]) -> DeliveryError | None:
    try:
        channel().send_batch(messages)
    except DeliveryError as error:
        return error
    except Exception as error:
        # Not logger.exception: the exception's text may quote a secret.
        trace = redact_text(traceback.format_exc())
        logger.error("The %s channel crashed.\n%s", messages[0].channel, trace)
        return DeliveryError(describe_error(error), pause_channel=False)
    return None


@transaction.atomic
def _record(
    lane: Lane,
    channel: type[Channel],
    lease: UUID,
    messages: list[Message],
    error: DeliveryError | None,
) -> None:
    held = Lane.objects.select_for_update().filter(pk=lane.pk, lease=lease).first()
    if held is None:
        logger.warning("A send on %s outlasted its lease, and may be repeated.", lane)
        return

    pause = channel.min_interval_seconds
    if error is None:
        held.failures, held.last_error = 0, ""
        lane.messages.filter(pk__in=[message.pk for message in messages]).update(
            status=MessageStatus.DELIVERED, finished_at=Now(), last_error=""
        )
    else:
        held.last_error = clip_text(redact_text(str(error)), MAX_ERROR_LENGTH) or "Failed."
        logger.warning("Could not deliver %s: %s", messages[0], held.last_error)
        _record_failure(held, messages, error)
        if error.pause_channel:
            held.failures += 1
            backoff = _backoff(held.failures, MAX_LANE_BACKOFF_SECONDS)
            pause = max(pause, backoff, _retry_after(error))
    Lane.objects.filter(pk=lane.pk).update(
        lease=None, free_at=_after(pause), failures=held.failures, last_error=held.last_error
    )


def _record_failure(lane: Lane, messages: list[Message], error: DeliveryError) -> None:
    rows = lane.messages.filter(pk__in=[message.pk for message in messages])
    if len(messages) > 1 and not error.pause_channel:
        # One bad message must not take its batch with it: find it by sending each alone.
        rows.update(send_alone=True, last_error=lane.last_error, next_attempt_at=Now())
        return

    retry_at = _after(max(_message_backoff(messages), _retry_after(error)))
    rows.update(last_error=lane.last_error, next_attempt_at=retry_at)
    hopeless = rows if error.permanent else rows.filter(queued_at__lt=Now() - GIVE_UP_AFTER)
    hopeless.update(status=MessageStatus.FAILED, finished_at=Now())


def _message_backoff(messages: list[Message]) -> float:
    return _backoff(min(message.attempts for message in messages), MAX_MESSAGE_BACKOFF_SECONDS)


def _backoff(failures: int, limit: float) -> float:
    """1, 2, 4... seconds, up to `limit`."""
    return min(limit, 2.0 ** min(failures - 1, 30))


def _retry_after(error: DeliveryError) -> float:
    return min(MAX_RETRY_AFTER_SECONDS, max(0, error.retry_after or 0))


def _after(seconds: float) -> Expression:
    return Now() + timedelta(seconds=seconds)
