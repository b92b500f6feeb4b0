from django.contrib.auth.models import User
from django.core.validators import RegexValidator
from django.db import models
from django.utils import timezone

from jobs.triage.code.source_field import SourceField
from jobs.triage.code.sources import without_credentials


class IndexStatus(models.TextChoices):
    """How the latest indexing went. An earlier index stays in use until another is ready."""

    PENDING = "pending"
    INDEXING = "indexing"
    READY = "ready"
    FAILED = "failed"


class Repository(models.Model):
    name = models.CharField(
        max_length=100,
        unique=True,
        validators=[
            RegexValidator(
                r"\A\w[\w.-]*(/[\w.-]+)?\Z",
                "A name has letters, digits, dots, hyphens and underscores, and at most one slash.",
            )
        ],
        help_text="What jobs give as their repository, such as shop or acme/shop.",
    )
    source = SourceField(max_length=1000, help_text="A git URL, or a folder on the worker.")
    is_limited = models.BooleanField(
        "limit to some users",
        default=False,
        help_text="Only admins and the users below may then start a job on it.",
    )
    users = models.ManyToManyField(User, blank=True, related_name="repositories")
    status = models.CharField(max_length=10, choices=IndexStatus, default=IndexStatus.PENDING)
    error = models.TextField(blank=True)
    attempts = models.PositiveSmallIntegerField(default=0)
    progressed_at = models.DateTimeField(default=timezone.now)

    index_version = models.UUIDField(null=True, blank=True)
    index_format = models.PositiveSmallIntegerField(default=0)
    commit = models.CharField(max_length=80, blank=True)
    file_count = models.PositiveIntegerField("files", default=0)
    # What the latest index holds and leaves out: see `index.coverage`.
    coverage = models.JSONField(default=dict, blank=True)
    indexed_at = models.DateTimeField(null=True, blank=True)
    # When a refresh last found other code. Outside git, nothing else tells of that.
    changed_at = models.DateTimeField(null=True, blank=True, editable=False)

    class Meta:
        ordering = ("name",)
        verbose_name_plural = "repositories"

    def __str__(self) -> str:
        return self.name

    @property
    def public_source(self) -> str:
        return without_credentials(self.source)


class IndexPart(models.Model):
    """A slice of the zipped index, from which any host makes its own copy."""

    repository = models.ForeignKey(Repository, models.CASCADE, related_name="index_parts")
    version = models.UUIDField()
    position = models.PositiveIntegerField()
    data = models.BinaryField()

    class Meta:
        constraints = (
            models.UniqueConstraint(fields=("version", "position"), name="index_part_once"),
        )

    def __str__(self) -> str:
        return f"Index part {self.position}"
