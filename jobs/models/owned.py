from django.conf import settings
from django.db import models
from django.utils import timezone


class Owned(models.Model):
    """What the Agent Server protocol stores for a caller."""

    # Empty where one of the app's own users made it.
    owner = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        models.PROTECT,
        null=True,
        blank=True,
        related_name="+",
        db_index=False,
    )
    app_user = models.TextField(blank=True, help_text="The identity that `auth` gave its maker.")
    metadata = models.JSONField(default=dict, blank=True)
    created_at = models.DateTimeField(default=timezone.now)
    updated_at = models.DateTimeField(default=timezone.now)

    class Meta:
        abstract = True
