from datetime import timedelta

from django.conf import settings
from django.db import models
from django.db.models.functions import Now


class WorkerQuerySet(models.QuerySet["Worker"]):
    def alive(self) -> "WorkerQuerySet":
        return self.filter(seen_at__gt=Now() - timedelta(seconds=settings.AGENTOPS_LEASE_SECONDS))


class Worker(models.Model):
    """A worker process's sign of life."""

    name = models.CharField(primary_key=True, max_length=200)
    slots = models.PositiveIntegerField()
    busy_slots = models.PositiveIntegerField()
    seen_at = models.DateTimeField()

    objects = WorkerQuerySet.as_manager()

    def __str__(self) -> str:
        return self.name
