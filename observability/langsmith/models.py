from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.db.models import Q

from jobs.models import Job


class Project(models.Model):
    """The ids that LangSmith gave for a project's name, kept so that no job has to ask."""

    # The endpoint, workspace and name that were asked about.
    address = models.TextField(primary_key=True)
    project_id = models.UUIDField()
    workspace_id = models.UUIDField()
    checked_at = models.DateTimeField(auto_now=True)

    def __str__(self) -> str:
        return self.address


class Trace(models.Model):
    """A job's trace, once LangSmith has taken it."""

    job = models.OneToOneField(Job, models.CASCADE, primary_key=True, related_name="+")
    project_id = models.UUIDField()
    started_at = models.DateTimeField(help_text="Of the root run, as LangSmith has it.")
    sent_at = models.DateTimeField(auto_now_add=True)
    is_tagged_slow = models.BooleanField(default=False)
    feedback_ids = ArrayField(models.UUIDField(), default=list)
    compare_at = models.DateTimeField(null=True, blank=True, help_text="When a comparison is due.")

    class Meta:
        indexes = (
            models.Index(
                name="langsmith_trace_due",
                fields=("compare_at",),
                condition=Q(compare_at__isnull=False),
            ),
        )

    def __str__(self) -> str:
        return f"Trace of job {self.job_id}"


class Comparison(models.Model):
    """That a job's records were compared with all that LangSmith had under its id."""

    job = models.OneToOneField(Job, models.CASCADE, primary_key=True, related_name="+")
    compared_at = models.DateTimeField(auto_now=True)

    def __str__(self) -> str:
        return f"Comparison of job {self.job_id}"


class ExportCursor(models.Model):
    """How far the bridge has exported the runs of one scope."""

    scope = models.CharField(primary_key=True, max_length=64)
    exported_until = models.DateTimeField()
    # Set while a window is partly exported: LangSmith's cursor holds only for the same query.
    window_end = models.DateTimeField(null=True, blank=True)
    project_ids = ArrayField(models.TextField(), default=list)
    page = models.TextField(blank=True)

    def __str__(self) -> str:
        return f"Exported until {self.exported_until}"
