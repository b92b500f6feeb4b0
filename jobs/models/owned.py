from typing import Any

from django.conf import settings
from django.db import models
from django.utils import timezone

from jobs.models.large_values import is_spared

# The columns that say who may read a row.
_READERS = ("owner_id", "app_user", "private_to")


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

    def refresh_from_db(
        self, using: Any = None, fields: Any = None, from_queryset: Any = None
    ) -> None:
        """Callers choose ids, so a row that a long reply has listed may since be another's."""
        if from_queryset is None and is_spared(self):
            same = {name: vars(self)[name] for name in _READERS if name in vars(self)}
            from_queryset = self._meta.base_manager.filter(**same)
        super().refresh_from_db(using, fields, from_queryset)
