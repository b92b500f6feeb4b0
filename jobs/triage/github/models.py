import hashlib
import json
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from django.core.exceptions import ValidationError
from django.core.validators import MinValueValidator, RegexValidator
from django.db import models
from django.db.models import Q
from django.db.models.functions import Lower
from django.utils import timezone

from jobs.models import Job
from jobs.triage.code.models import Repository
from jobs.triage.github.addresses import (
    FULL_NAME,
    IssueAddress,
    is_full_name,
    name_in_remote,
)
from jobs.triage.graph.state import KINDS, SEVERITIES

LABELLED = (*KINDS, *SEVERITIES)
LONGEST_LABEL = 50


def default_labels() -> dict[str, str]:
    """Those that every new GitHub repository has."""
    return {"bug": "bug", "feature": "enhancement", "question": "question"}


class GitHubRepository(models.Model):
    """How a registered repository is known and treated on GitHub."""

    repository = models.OneToOneField(
        Repository, models.CASCADE, primary_key=True, related_name="github"
    )
    full_name = models.CharField(
        "name on GitHub",
        max_length=201,
        blank=True,
        validators=[RegexValidator(rf"\A{FULL_NAME}\Z", "Write it as owner/name.")],
        help_text="owner/name. If empty, it is taken from the repository's name, URL or origin.",
    )
    origin = models.CharField(max_length=1000, blank=True, editable=False)
    is_posting = models.BooleanField(
        "post reports",
        default=False,
        help_text="Comment on each issue and label it. Doubtful reports wait for a reviewer.",
    )
    daily_limit_usd = models.DecimalField(
        "daily limit (USD)",
        max_digits=10,
        decimal_places=2,
        default=Decimal("5.00"),
        validators=[MinValueValidator(0)],
        help_text="The most that newly opened issues may cost in a UTC day. 0 starts none.",
    )
    labels = models.JSONField(default=default_labels, blank=True)

    class Meta:
        verbose_name = "GitHub repository"
        verbose_name_plural = "GitHub repositories"
        ordering = ("repository__name",)
        constraints = (
            models.UniqueConstraint(
                Lower("full_name"),
                name="github_name_once",
                condition=~Q(full_name=""),
                violation_error_message="Another repository already has this name on GitHub.",
            ),
        )

    def __str__(self) -> str:
        return self.repository.name

    def clean(self) -> None:
        if self.is_posting and not self.full_name:
            # Fixed now, so that no later registration can change where comments go.
            if len(self.names) != 1:
                raise ValidationError({"full_name": "Give the name on GitHub, to post there."})
            (self.full_name,) = self.names

    @property
    def names(self) -> list[str]:
        """The name that an admin gave, or else each that the registration suggests."""
        if self.full_name:
            return [self.full_name]
        remote = name_in_remote(self.repository.source) or name_in_remote(self.origin)
        names = filter(is_full_name, [self.repository.name, remote])
        return list({name.lower(): name for name in names}.values())

    def is_named(self, full_name: str) -> bool:
        return full_name.lower() in map(str.lower, self.names)


class Intake(models.TextChoices):
    """What became of the news that an issue was opened."""

    NONE = "", "Given by its address"
    STARTED = "started"
    WAITING = "waiting", "Waiting: daily limit"
    INDEXING = "indexing", "Waiting: code not indexed"
    SKIPPED = "skipped"


class Issue(models.Model):
    """An issue that was offered for triage, and the one comment that we keep on it."""

    repository = models.ForeignKey(
        GitHubRepository, models.CASCADE, related_name="issues", db_index=False
    )
    full_name = models.CharField(max_length=201)  # in lower case
    number = models.PositiveIntegerField()
    # Of the title and body as GitHub last gave them. It tells them from a member's own.
    text_digest = models.CharField(max_length=64, blank=True)
    received_at = models.DateTimeField(default=timezone.now)

    intake = models.CharField(max_length=10, choices=Intake, blank=True)
    waiting_input = models.JSONField(null=True, blank=True)
    first_job = models.ForeignKey(Job, models.SET_NULL, null=True, blank=True, related_name="+")

    # Set before each send, so that a comment whose answer was lost can still be withdrawn.
    posted_job = models.ForeignKey(Job, models.SET_NULL, null=True, blank=True, related_name="+")
    comment_id = models.BigIntegerField(null=True, blank=True)
    comment_digest = models.CharField(max_length=64, blank=True)
    # The labels of the report last posted, and those among them that the issue did not have.
    report_labels = models.JSONField(default=list, blank=True)
    own_labels = models.JSONField(default=list, blank=True)

    class Meta:
        verbose_name = "GitHub issue"
        constraints = (
            models.UniqueConstraint(
                name="github_issue_once", fields=("repository", "full_name", "number")
            ),
        )
        indexes = (models.Index(name="github_issue_intake", fields=("intake", "id")),)

    def __str__(self) -> str:
        return str(self.address)

    @property
    def address(self) -> IssueAddress:
        return IssueAddress(self.full_name, self.number)

    @property
    def comment_url(self) -> str:
        return f"{self.address.url}#issuecomment-{self.comment_id}" if self.comment_id else ""


class Report(models.Model):
    """A finished job about an issue."""

    job = models.OneToOneField(Job, models.CASCADE, primary_key=True, related_name="github_report")
    issue = models.ForeignKey(Issue, models.CASCADE, related_name="reports")
    # Whether a member's own words went into it.
    is_steered = models.BooleanField(default=False)
    # Set if posting was on when it finished or was reviewed. The latest fit one is posted.
    offered_at = models.DateTimeField(null=True, blank=True)

    def __str__(self) -> str:
        return f"Report of job {self.job_id}"


def digest(*texts: Any) -> str:
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()


def text_digest(input: Mapping[str, Any]) -> str:
    return digest(input.get("title"), input.get("body") or "")
