from django.db import models
from django.db.models.functions import Now


class EventKind(models.TextChoices):
    STATUS = "status"
    STEP = "step"
    COST = "cost"
    QUESTION = "question"


class Event(models.Model):
    """An entry of a job's event stream.

    Whoever writes one holds the job's row, so a job's events are committed in the order of
    their ids, and a reader that remembers the last id misses none.
    """

    job = models.ForeignKey("jobs.Job", models.CASCADE, related_name="events", db_index=False)
    kind = models.CharField(max_length=16, choices=EventKind)
    data = models.JSONField()
    created_at = models.DateTimeField(db_default=Now())

    class Meta:
        indexes = (models.Index(name="event_job_order", fields=("job", "id")),)

    def __str__(self) -> str:
        return f"{self.kind} event {self.pk}"
