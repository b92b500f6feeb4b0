from django.db import models


class DailyRun(models.Model):
    """The latest run of a daily task, shared by all schedulers."""

    task = models.TextField(primary_key=True)
    due_at = models.DateTimeField()
    attempts = models.PositiveIntegerField(default=0)
    # When to try (again); empty once the run is done.
    retry_at = models.DateTimeField(null=True, blank=True)

    def __str__(self) -> str:
        return self.task
