from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.indexes import GinIndex
from django.db import models

from jobs.models import Job


class Entry(models.Model):
    """What a job can be found by."""

    # No constraint, so the indexer never locks a job. A deleted job's `Change` tidies up after it.
    job = models.OneToOneField(
        Job, models.CASCADE, primary_key=True, db_constraint=False, related_name="search_entry"
    )
    title = models.TextField(blank=True)
    text = models.TextField(blank=True, help_text="What was asked and answered.")
    terms = ArrayField(models.BigIntegerField(), help_text="See `jobs.search.terms`.")
    # The job's, so that matches can be bounded and sorted without reading their jobs.
    created_at = models.DateTimeField(null=True)
    finished_at = models.DateTimeField(null=True)

    class Meta:
        verbose_name_plural = "entries"
        default_permissions = ()
        indexes = (
            # Every search reads the whole list of pending insertions, so it is kept short (in kB).
            GinIndex(name="entry_terms", fields=("terms",), gin_pending_list_limit=512),
            models.Index(name="entry_finished", fields=("finished_at",)),
        )

    def __str__(self) -> str:
        return f"Search entry of job {self.job_id}"


class Change(models.Model):
    """A job to index anew. A trigger on the jobs' table adds these, at no round trip's cost."""

    job_id = models.UUIDField()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"Change of job {self.job_id}"


class Sweep(models.Model):
    """How far the indexing of all jobs has come, newest first. An upgrade starts it."""

    created_before = models.DateTimeField(null=True)
    id_before = models.UUIDField(null=True)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"Sweep, at {self.created_before}"
