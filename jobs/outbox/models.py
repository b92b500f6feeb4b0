import base64
import secrets

import httpx
from django.contrib.postgres.fields import ArrayField
from django.core.exceptions import ValidationError
from django.db import models
from django.db.models import Q
from django.db.models.functions import Now

SECRET_PREFIX = "whsec_"
MIN_SECRET_BYTES = 24


class MessageStatus(models.TextChoices):
    PENDING = "pending"
    DELIVERED = "delivered"
    FAILED = "failed"


PENDING = Q(status=MessageStatus.PENDING)


class Message(models.Model):
    """Something to tell another service, written in the transaction that caused it."""

    channel = models.TextField()
    destination = models.TextField(blank=True)
    key = models.TextField()
    thread = models.TextField(blank=True)
    payload = models.JSONField()
    # No foreign key: a message may outlive its job, and writing one must not lock the job's row.
    job_id = models.UUIDField("job", null=True, blank=True)

    status = models.TextField(choices=MessageStatus, default=MessageStatus.PENDING)
    attempts = models.PositiveIntegerField(default=0)
    send_alone = models.BooleanField(default=False, help_text="Was in a batch that was refused.")
    last_error = models.TextField(blank=True)
    queued_at = models.DateTimeField(db_default=Now())
    next_attempt_at = models.DateTimeField(db_default=Now())
    finished_at = models.DateTimeField(null=True, blank=True)

    class Meta:
        constraints = (
            models.UniqueConstraint(fields=["key", "channel", "destination"], name="outbox_key"),
        )
        indexes = (
            models.Index(
                fields=["channel", "destination", "next_attempt_at", "id"],
                condition=PENDING,
                name="outbox_due",
            ),
            models.Index(fields=["thread", "id"], condition=~Q(thread=""), name="outbox_thread"),
            models.Index(fields=["job_id"], condition=Q(job_id__isnull=False), name="outbox_job"),
            models.Index(fields=["status", "id"], name="outbox_status"),
            models.Index(fields=["channel", "id"], name="outbox_channel"),
            models.Index(
                fields=["status", "finished_at"],
                condition=Q(finished_at__isnull=False),
                name="outbox_finished",
            ),
        )

    def __str__(self) -> str:
        return f"{self.channel}: {self.key}"


class Lane(models.Model):
    """One destination of one channel. Its lease admits a single sender, on any scheduler."""

    channel = models.TextField()
    destination = models.TextField(blank=True)
    lease = models.UUIDField(null=True, blank=True)
    # The end of the lease while it is held; afterwards, of the minimum interval or the backoff.
    free_at = models.DateTimeField(db_default=Now())
    failures = models.PositiveIntegerField(default=0)
    last_error = models.TextField(blank=True)

    class Meta:
        constraints = (
            models.UniqueConstraint(fields=["channel", "destination"], name="outbox_one_lane"),
        )

    def __str__(self) -> str:
        return f"{self.channel} {self.destination}".strip()

    @property
    def messages(self) -> models.QuerySet[Message]:
        return Message.objects.filter(channel=self.channel, destination=self.destination)


class WebhookEvent(models.TextChoices):
    JOB_FINISHED = "job.finished", "A job is completed, failed or cancelled"
    JOB_WAITING = "job.waiting", "A job waits for an answer"


def new_secret() -> str:
    return SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


def signing_key(secret: str) -> bytes:
    return base64.b64decode(secret.removeprefix(SECRET_PREFIX), validate=True)


def validate_secret(secret: str) -> None:
    try:
        is_valid = secret.startswith(SECRET_PREFIX) and len(signing_key(secret)) >= MIN_SECRET_BYTES
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValidationError(
            f"A secret is {SECRET_PREFIX} followed by at least {MIN_SECRET_BYTES} bytes in base64."
        )


def validate_url(url: str) -> None:
    """Unlike Django's validator, takes a host without a dot, as in a container network."""
    try:
        parsed = httpx.URL(url)
        is_valid = parsed.scheme in {"http", "https"} and parsed.host and " " not in url
    except (httpx.InvalidURL, UnicodeError):
        is_valid = False
    if not is_valid:
        raise ValidationError("Enter a full address that starts with http:// or https://.")


class Webhook(models.Model):
    """An address that is told about events, with a signature that proves who sent them."""

    name = models.CharField(max_length=100, unique=True)
    url = models.CharField("URL", max_length=2000, validators=[validate_url])
    secret = models.CharField(
        max_length=200,
        default=new_secret,
        validators=[validate_secret],
        help_text="Give this to the receiver, which checks each signature with it.",
    )
    events = ArrayField(models.TextField(choices=WebhookEvent), default=list, blank=True)
    is_active = models.BooleanField("active", default=True)

    def __str__(self) -> str:
        return self.name
