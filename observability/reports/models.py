from django.db import models

from jobs.search.terms import LONGEST_KEY


class MetadataKey(models.Model):
    """A key that the console offers to group jobs by."""

    key = models.CharField(
        max_length=LONGEST_KEY,
        unique=True,
        help_text="Reports can group jobs by its values. Write a nested key as customer.plan.",
    )

    class Meta:
        ordering = ("key",)

    def __str__(self) -> str:
        return self.key


class Deploy(models.Model):
    """A worker started with another release than the worker before it."""

    release = models.CharField(max_length=100)
    at = models.DateTimeField(db_index=True)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"Deploy of {self.release}"


class Report(Deploy):
    """Gives the reports their place in the admin."""

    class Meta:
        proxy = True
        default_permissions = ()
