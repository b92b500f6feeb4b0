from django.contrib.postgres.fields import ArrayField
from django.db import models

from jobs.models import Job
from jobs.triage.code.models import Repository

LONGEST_TITLE = 500
LONGEST_URL = 1000


class IssueKind(models.TextChoices):
    BUG = "bug"
    FEATURE = "feature"
    QUESTION = "question"


class LabelMapping(models.Model):
    """Which labels mean which kind. A repository without one has the defaults."""

    repository = models.OneToOneField(Repository, models.CASCADE, related_name="label_mapping")
    bug = models.TextField(blank=True, default="bug, defect, regression, crash")
    feature = models.TextField(
        blank=True, default="enhancement, feature, feature request, new feature, improvement"
    )
    question = models.TextField(blank=True, default="question, support, usage")

    def __str__(self) -> str:
        return f"Labels of {self.repository}"


class Teaching(models.Model):
    """An issue's wording as the learner reads it, worked out once when the row is written.

    A release that changes how terms are made needs a data migration that makes them again.
    """

    repository = models.ForeignKey(Repository, models.CASCADE, related_name="+", db_index=False)
    kind = models.CharField(max_length=10, choices=IssueKind, blank=True)
    wording_terms = models.BinaryField()
    wording_scores = ArrayField(models.FloatField())
    embedding = models.BinaryField(default=b"", db_default=b"")  # empty if that option was off
    updated_at = models.DateTimeField(auto_now=True)

    class Meta:
        abstract = True
        indexes = (models.Index(fields=("repository", "updated_at")),)


class EarlierIssue(Teaching):
    number = models.PositiveBigIntegerField()
    title = models.CharField(max_length=LONGEST_TITLE)
    body = models.TextField(blank=True)
    labels = ArrayField(models.TextField(), blank=True, default=list)
    url = models.URLField("URL", max_length=LONGEST_URL, blank=True)
    search_terms = models.BinaryField()

    class Meta(Teaching.Meta):
        constraints = (
            models.UniqueConstraint(fields=("repository", "number"), name="earlier_issue_once"),
        )

    def __str__(self) -> str:
        return f"#{self.number} {self.title}"


class ReviewedKind(Teaching):
    """The kind that a reviewer approved or corrected. It goes when its job does."""

    job = models.OneToOneField(Job, models.CASCADE, related_name="+")

    def __str__(self) -> str:
        return f"{self.kind} for job {self.job_id}"
