from decimal import Decimal
from typing import Any

from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.core.validators import MinValueValidator
from django.db import models

from jobs.lib.money import format_usd
from jobs.models import Job


def _dollars(label: str, **options: Any) -> Any:
    return models.DecimalField(
        label,
        max_digits=14,
        decimal_places=6,
        validators=[MinValueValidator(Decimal(0))],
        **options,
    )


class ModelPrice(models.Model):
    """A price that an admin added. It wins over AGENTOPS_PRICES and over genai-prices."""

    model = models.CharField(
        max_length=200,
        unique=True,
        help_text="As a trace shows it, with no provider. It also matches its dated versions.",
    )
    input = _dollars("input (USD per million tokens)", help_text="0 for a model that is free.")
    output = _dollars("output (USD per million tokens)")
    cache_read = _dollars(
        "cache read", null=True, blank=True, help_text="Leave empty for the input price."
    )
    cache_write = _dollars(
        "cache write", null=True, blank=True, help_text="Leave empty for the input price."
    )

    class Meta:
        ordering = ("model",)
        verbose_name = "price"

    def __str__(self) -> str:
        return self.model


class OutsideSpend(models.Model):
    """One day's calls to one model, from one place in code that ran in no job."""

    day = models.DateField()
    source = models.CharField("called from", max_length=200, blank=True)
    model = models.CharField(max_length=200, blank=True)
    calls = models.PositiveBigIntegerField(default=0)
    unpriced_calls = models.PositiveBigIntegerField(default=0)
    tokens = models.PositiveBigIntegerField(default=0)
    cost_usd = models.DecimalField(
        max_digits=24, decimal_places=12, default=Decimal(0), help_text="With estimates."
    )

    class Meta:
        ordering = ("-day", "source", "model")
        verbose_name = verbose_name_plural = "spend outside jobs"
        constraints = (
            models.UniqueConstraint(name="outside_spend_once", fields=("day", "source", "model")),
        )

    def __str__(self) -> str:
        return f"{self.model} from {self.source} on {self.day}"


class CapScope(models.TextChoices):
    USER = "user"
    APP_USER = "app_user", "App user"
    GRAPH = "graph"
    METADATA = "metadata", "Value of a metadata key"
    THREAD = "thread"


class CapPeriod(models.TextChoices):
    DAY = "day", "Daily"
    MONTH = "month", "Monthly"
    TOTAL = "total", "Total"


class SpendingCap(models.Model):
    """The most that the jobs of one user, graph, customer or thread may cost together."""

    scope = models.CharField("for each", max_length=16, choices=CapScope)
    metadata_key = models.CharField(
        max_length=100,
        blank=True,
        help_text="Only for a cap by metadata. Such as customer, or org.id for a nested key.",
    )
    subject = models.CharField(
        "only for",
        max_length=255,
        blank=True,
        help_text="One username, app user, graph, value or thread id. Its cap then replaces the "
        "general one. Leave empty to give every one a cap of this size.",
    )
    # In place of `subject`, so that the cap holds under a new name.
    user = models.ForeignKey(User, models.CASCADE, null=True, blank=True, related_name="+")
    period = models.CharField(
        max_length=8, choices=CapPeriod, help_text="Days and months begin at midnight, UTC."
    )
    limit_usd = _dollars("limit (USD)")

    class Meta:
        ordering = ("scope", "metadata_key", "subject", "period")
        constraints = (
            models.UniqueConstraint(
                name="cap_once",
                fields=("scope", "metadata_key", "subject", "user", "period"),
                nulls_distinct=False,
                violation_error_message="There is such a cap already. Change that one.",
            ),
        )

    def __str__(self) -> str:
        whom = f"{self.noun} {self.only_for}" if self.only_for else f"each {self.noun}"
        return f"{self.get_period_display()} cap of {format_usd(self.limit_usd)} for {whom}"

    @property
    def only_for(self) -> str:
        return self.user.username if self.user else self.subject

    @property
    def noun(self) -> str:
        return self.metadata_key or self.get_scope_display().lower()

    def clean(self) -> None:
        errors = {}
        if (self.scope == CapScope.METADATA) != bool(self.metadata_key):
            errors["metadata_key"] = "A cap by metadata needs a key, and no other cap takes one."
        if self.period == CapPeriod.TOTAL and self.scope != CapScope.THREAD:
            errors["period"] = "Only a thread has a total. Choose daily or monthly."
        if errors:
            raise ValidationError(errors)


class Allowance(models.Model):
    """What the caps set aside for a running job. It lapses with the lease that it names."""

    job = models.OneToOneField(Job, models.CASCADE, primary_key=True, related_name="allowance")
    lease = models.UUIDField()
    limit_usd = models.DecimalField(max_digits=20, decimal_places=12)
    cap = models.TextField(
        blank=True, default="", db_default="", help_text="The one that left less than its budget."
    )

    def __str__(self) -> str:
        return f"{format_usd(self.limit_usd)} for job {self.job_id}"


class CapRefusal(models.Model):
    """How many of one subject's jobs a cap has refused or stopped on a day."""

    # No constraint, as the row is written outside of the transaction that read the cap.
    cap = models.ForeignKey(
        SpendingCap, models.CASCADE, related_name="refusals", db_index=False, db_constraint=False
    )
    subject_digest = models.CharField(max_length=64)
    subject = models.TextField(blank=True, help_text="Its value, until an erasure empties this.")
    day = models.DateField()
    graph = models.CharField(max_length=100)
    purpose = models.CharField(max_length=16)
    count = models.PositiveBigIntegerField()
    last_at = models.DateTimeField(db_index=True)

    class Meta:
        default_permissions = ()
        constraints = (
            models.UniqueConstraint(
                name="refusal_once", fields=("cap", "subject_digest", "day", "graph", "purpose")
            ),
        )

    def __str__(self) -> str:
        return f"{self.count} refused on {self.day}"


class Tally(models.Model):
    """The totals for one kind of subject. They hold the jobs that finished before a moment."""

    scope = models.CharField(max_length=16, choices=CapScope)
    metadata_key = models.CharField(max_length=100, blank=True)
    counted_until = models.DateTimeField()

    class Meta:
        constraints = (
            models.UniqueConstraint(name="tally_once", fields=("scope", "metadata_key")),
        )

    def __str__(self) -> str:
        return f"By {self.metadata_key or self.scope}, until {self.counted_until}"


class DailyTotal(models.Model):
    """What the jobs that one subject submitted on a day cost, deleted ones included."""

    tally = models.ForeignKey(Tally, models.CASCADE, related_name="days", db_index=False)
    subject_digest = models.CharField(max_length=64)
    day = models.DateField()
    usd = models.DecimalField(max_digits=24, decimal_places=12)
    too_little_usd = models.DecimalField(max_digits=20, decimal_places=12, null=True)

    class Meta:
        indexes = (models.Index(name="total_subject", fields=("tally", "subject_digest", "day")),)

    def __str__(self) -> str:
        return f"{format_usd(self.usd)} on {self.day}"
