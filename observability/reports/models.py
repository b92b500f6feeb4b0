from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.db.models import Q

# The counts that have columns of their own, so that the database can rank by them.
RANKED = ("count", "errors", "nanodollars", "down")


class MetadataKey(models.Model):
    key = models.CharField(
        max_length=100,
        unique=True,
        help_text="Reports can group jobs by its values. Write a nested key as customer.plan.",
    )

    class Meta:
        ordering = ("key",)

    def __str__(self) -> str:
        return self.key


class KeptFilter(models.Model):
    """A filter that a report was asked with, and that has totals of its own: see `kept_filters`."""

    key = models.BigIntegerField(
        null=True, unique=True, help_text="A digest of the next two. Null once it is given up."
    )
    terms = ArrayField(models.BigIntegerField(), default=list)
    columns = models.JSONField(default=dict, help_text="See `jobs.search.filters.Selection`.")
    pool = models.TextField(blank=True, help_text="Only filters of one pool push each other out.")
    asked_on = models.DateField()
    counted_back_to = models.DateTimeField(null=True)
    is_counted = models.BooleanField(default=False)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"Kept filter {self.pk}"


class CountedJob(models.Model):
    """What one job has added to the totals, so that it can be taken out when it changes or goes."""

    job_id = models.UUIDField(primary_key=True)
    day = models.DateField()
    finished_at = models.DateTimeField()
    graph = models.CharField(max_length=100)
    release = models.CharField(max_length=100, blank=True)
    counts = models.JSONField()
    groups = models.JSONField(help_text="[dimension, value] of each group that it is in.")
    calls = models.JSONField(help_text="[kind, name, counts] of each node, tool and model.")
    filters = ArrayField(models.BigIntegerField(), default=list, help_text="Ids of `KeptFilter`s.")

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"Counts of job {self.job_id}"


class Total(models.Model):
    """The counts of one group, such as a customer or a tool: for one day, or for the last days."""

    id = models.UUIDField(primary_key=True, help_text="A digest of the next seven fields.")
    filter = models.BigIntegerField(default=0, help_text="A `KeptFilter`'s id, or 0 for all jobs.")
    window = models.PositiveSmallIntegerField(
        help_text="In days, of all graphs and releases; or 0."
    )
    day = models.DateField(null=True)
    graph = models.CharField(max_length=100, blank=True)
    release = models.CharField(max_length=100, blank=True)
    dimension = models.TextField()
    value = models.TextField()

    count = models.BigIntegerField()
    errors = models.BigIntegerField()
    nanodollars = models.BigIntegerField()
    down = models.BigIntegerField()
    other_counts = models.JSONField()

    class Meta:
        default_permissions = ()
        indexes = (
            models.Index(
                name="total_day",
                fields=("filter", "day", "dimension", "graph"),
                condition=Q(window=0),
            ),
            models.Index(
                name="total_value",
                fields=("dimension", "value", "filter", "day"),
                condition=Q(window=0),
            ),
            *(
                models.Index(
                    name=f"total_by_{name}",
                    fields=("window", "dimension", f"-{name}", "id"),
                    condition=Q(window__gt=0),
                )
                for name in RANKED
            ),
        )

    def __str__(self) -> str:
        return f"{self.dimension} {self.value}"


class WindowEnd(models.Model):
    """A single row: the day that the windows count back from."""

    day = models.DateField()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"Windows end on {self.day}"


class Sighting(models.Model):
    """When a cause of failure or a release was first and last seen."""

    filter = models.BigIntegerField(default=0, help_text="As a total's.")
    dimension = models.TextField()
    value = models.TextField()
    first_seen = models.DateTimeField()
    last_seen = models.DateTimeField()
    details = models.JSONField(default=dict)
    examples = ArrayField(models.UUIDField(), default=list)

    class Meta:
        default_permissions = ()
        constraints = (
            models.UniqueConstraint(name="seen_once", fields=("dimension", "value", "filter")),
        )
        indexes = (models.Index(name="seen_first", fields=("dimension", "first_seen")),)

    def __str__(self) -> str:
        return f"{self.dimension} {self.value}"


class Deploy(models.Model):
    """A worker started with another release than the worker before it."""

    release = models.CharField(max_length=100)
    at = models.DateTimeField(db_index=True)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"Deploy of {self.release}"


class Report(Total):
    """Gives the reports their place in the admin."""

    class Meta:
        proxy = True
        default_permissions = ()
