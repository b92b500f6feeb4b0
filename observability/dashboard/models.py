from django.db import models


class Grain(models.TextChoices):
    HOUR = "hour"
    DAY = "day"


class Rollup(models.Model):
    """The figures of one graph's production jobs that finished in one UTC hour or day."""

    grain = models.CharField(max_length=8, choices=Grain)
    start = models.DateTimeField()
    graph = models.CharField(max_length=100)
    figures = models.JSONField(default=dict)

    class Meta:
        constraints = (
            models.UniqueConstraint(name="rollup_once", fields=("grain", "start", "graph")),
        )

    def __str__(self) -> str:
        return f"{self.graph}, {self.grain} of {self.start}"


class Watermark(models.Model):
    """A single row. The roll-ups hold the jobs that finished before this time."""

    rolled_until = models.DateTimeField()

    def __str__(self) -> str:
        return f"Rolled up until {self.rolled_until}"


class StaleHour(models.Model):
    """An hour whose roll-ups are to be computed anew."""

    start = models.DateTimeField(primary_key=True)
    due_at = models.DateTimeField()

    def __str__(self) -> str:
        return f"Stale hour of {self.start}"
