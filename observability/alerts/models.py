from uuid import uuid4

from django.contrib.postgres.fields import ArrayField
from django.core.exceptions import ValidationError
from django.core.validators import MaxValueValidator, MinValueValidator
from django.db import models
from django.db.models import Q
from django.utils import timezone

from jobs.outbox.models import Webhook

LONGEST_WINDOW_MINUTES = 7 * 24 * 60


class Kind(models.TextChoices):
    QUALITY = "quality", "7-day quality is below (1 to 5)"
    COSTLY_JOB = "costly_job", "A job runs into its budget, or costs over (USD)"
    ERROR_RATE = "error_rate", "Share of failed jobs is over (%)"
    SLOW_JOB = "slow_job", "A job ran over (seconds)"
    STALLED = "stalled", "Jobs are queued with no worker alive for (seconds)"
    QUESTION_DEADLINE = "question_deadline", "A question's deadline is within (seconds)"
    REVIEW_WAIT = "review_wait", "A review has waited over (hours)"
    THUMBS_DOWN = "thumbs_down", "Share of thumbs down is over (%)"
    P95_DURATION = "p95_duration", "95th percentile of run time is over (seconds)"
    SPEND = "spend", "Spend in the window is over (USD)"
    SPENDING_CAP = "spending_cap", "A spending cap is used to (%)"


class ChannelName(models.TextChoices):
    SLACK = "slack", "Slack"
    PAGERDUTY = "pagerduty", "PagerDuty"
    EMAIL = "email", "E-mail"


class Severity(models.TextChoices):
    CRITICAL = "critical"
    ERROR = "error"
    WARNING = "warning"
    INFO = "info"


class Rule(models.Model):
    name = models.CharField(max_length=100, unique=True)
    is_active = models.BooleanField("active", default=True)
    kind = models.CharField("fires when", max_length=32, choices=Kind)
    threshold = models.DecimalField(
        max_digits=14,
        decimal_places=6,
        validators=[MinValueValidator(0)],
        help_text="In the unit that the condition names.",
    )
    graph = models.CharField(max_length=100, blank=True, help_text="Leave empty for every graph.")
    window_minutes = models.PositiveIntegerField(
        "window (minutes)",
        default=60,
        validators=[MinValueValidator(1), MaxValueValidator(LONGEST_WINDOW_MINUTES)],
        help_text="How far back a share, a percentile or the spend looks: 1440 is a day. "
        "An alert on costly or slow jobs resolves after this long without one.",
    )
    min_sample = models.PositiveIntegerField(
        "minimum sample",
        default=1,
        validators=[MinValueValidator(1), MaxValueValidator(5000)],
        help_text="Quality, a share or a percentile does not fire on fewer jobs or thumbs.",
    )
    severity = models.CharField(max_length=16, choices=Severity, default=Severity.WARNING)
    channels = ArrayField(
        models.CharField(max_length=16, choices=ChannelName), default=list, blank=True
    )
    recipients = ArrayField(
        models.EmailField(),
        default=list,
        blank=True,
        help_text="E-mail addresses, with commas between them. "
        "Leave empty for AGENTOPS_ALERT_EMAILS, or else the admins' addresses.",
    )
    webhooks = models.ManyToManyField(Webhook, blank=True, related_name="+")
    tag = models.SlugField(
        max_length=100,
        blank=True,
        db_index=False,
        help_text="Given to each job that a rule on single jobs finds.",
    )

    checked_at = models.DateTimeField(default=timezone.now, editable=False)
    # Since when the condition has disagreed with the alert's state.
    turning_since = models.DateTimeField(null=True, editable=False)

    class Meta:
        ordering = ("name",)
        verbose_name = "alert rule"

    def __str__(self) -> str:
        return self.name

    def clean(self) -> None:
        if self.tag and self.kind not in (Kind.COSTLY_JOB, Kind.SLOW_JOB):
            raise ValidationError({"tag": "Only a rule on costly or slow jobs can tag them."})
        if self.threshold is None:
            return
        if self.kind == Kind.QUALITY and not 1 < self.threshold <= 5:
            raise ValidationError({"threshold": "Quality runs from 1 to 5: give over 1, up to 5."})
        if self.kind in (Kind.ERROR_RATE, Kind.THUMBS_DOWN) and self.threshold >= 100:
            raise ValidationError({"threshold": "A share is never over 100%."})
        if self.kind == Kind.SPENDING_CAP and self.threshold >= 100:
            raise ValidationError({"threshold": "Jobs stop just short of a cap: give under 100%."})


FIRING = Q(resolved_at=None)


class Alert(models.Model):
    """One firing of a rule, until it resolves; or one report from outside, which has no end."""

    rule = models.ForeignKey(Rule, models.SET_NULL, null=True, related_name="alerts")
    source = models.CharField(max_length=50, blank=True, help_text="Empty for our own rules.")
    key = models.CharField(max_length=100, unique=True, default=uuid4)
    name = models.CharField(max_length=200)
    severity = models.CharField(max_length=16, choices=Severity, default=Severity.WARNING)
    summary = models.TextField()
    details = ArrayField(models.TextField(), default=list)
    link = models.TextField(blank=True)
    fired_at = models.DateTimeField(default=timezone.now)
    resolved_at = models.DateTimeField(null=True)
    resolution = models.TextField(blank=True)

    # Where it went, so that its end goes there too, whatever has become of the rule.
    channels = ArrayField(models.CharField(max_length=16, choices=ChannelName), default=list)
    recipients = ArrayField(models.EmailField(), default=list)
    webhooks = models.ManyToManyField(Webhook, related_name="+")
    notices = models.PositiveIntegerField(default=0)
    noticed_at = models.DateTimeField(default=timezone.now)

    class Meta:
        constraints = (
            models.UniqueConstraint(name="alert_one_firing", fields=("rule",), condition=FIRING),
        )

    def __str__(self) -> str:
        return self.name

    @property
    def thread(self) -> str:
        """Of its messages in the outbox, and its key at PagerDuty."""
        return f"agentops-alert-{self.key}"


class Hit(models.Model):
    """A job, question or refusal that a rule has found, so that it is reported once."""

    rule = models.ForeignKey(Rule, models.SET_NULL, null=True, related_name="hits", db_index=False)
    subject = models.UUIDField()
    # No foreign key: the history outlives the job. A cap's refusal has none.
    job_id = models.UUIDField(null=True)
    text = models.TextField()
    found_at = models.DateTimeField()
    # Empty while it waits for the next message.
    alert = models.ForeignKey(Alert, models.CASCADE, null=True, related_name="hits")

    class Meta:
        constraints = (models.UniqueConstraint(name="hit_once", fields=("rule", "subject")),)

    def __str__(self) -> str:
        return f"Job {self.job_id} {self.text}" if self.job_id else self.text
