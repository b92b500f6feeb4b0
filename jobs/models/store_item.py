from hashlib import sha256

from django.db import models
from django.db.models import Q
from django.utils import timezone

LONGEST_SCOPE = 64
SITE_SCOPE = "site"
# Holds the items under the manifest's `store.shared`.
SHARED_SCOPE = "shared"
# App users once had one store. Its items whose maker is not known stay here, out of all reach.
UNASSIGNED_SCOPE = "app"
USER_PREFIX, APP_USER_PREFIX, EVAL_PREFIX = "user:", "app:", "eval:"
SLACK_PREFIX = "slack:"
# Whoever speaks in Slack is stored as an app user is, under an identity that `auth` may not give.
SLACK_SPEAKER = "agentops:slack:"
# So is the manifest's `http.app`. Its rows are among its users', whom its handlers may let in.
APP_ACCOUNT = "agentops:app"


def is_slack_speaker(identity: str) -> bool:
    return identity.startswith(SLACK_SPEAKER)


def store_scope(owner_id: int | None, app_user: str) -> str:
    """An identity may be of any length, so an app user's scope holds a digest of it."""
    if owner_id:
        return f"{USER_PREFIX}{owner_id}"
    if app_user:
        prefix = SLACK_PREFIX if is_slack_speaker(app_user) else APP_USER_PREFIX
        return f"{prefix}{sha256(app_user.encode()).hexdigest()}"[:LONGEST_SCOPE]
    return SITE_SCOPE


APP_SCOPE = store_scope(None, APP_ACCOUNT)


def cache_scope(scope: str) -> str:
    """Holds what names an app user's part of the graphs' caches. No route or graph reads it."""
    return f"cache:{scope}"[:LONGEST_SCOPE]


class StoreItem(models.Model):
    """An item of the long-term memory that graphs and the API share."""

    scope = models.CharField(max_length=64, help_text="Whose store it is in.")
    written_by = models.CharField(
        max_length=64, blank=True, db_default="", help_text="The scope of a shared item's writer."
    )
    job_id = models.UUIDField(null=True, blank=True, help_text="The job that last wrote it.")
    # The labels, each followed by a dot. In C order, for prefix searches.
    namespace = models.TextField(db_collation="C")
    key = models.TextField()
    value = models.JSONField()
    # One unit vector of float32 for each indexed text, and the model that made them.
    vectors = models.BinaryField(null=True)
    embedded_by = models.TextField(blank=True)
    ttl = models.DurationField(null=True, blank=True)
    expires_at = models.DateTimeField(null=True, blank=True)
    created_at = models.DateTimeField(default=timezone.now)
    updated_at = models.DateTimeField(default=timezone.now)

    class Meta:
        constraints = (
            models.UniqueConstraint(name="store_item_once", fields=("scope", "namespace", "key")),
        )
        indexes = (
            models.Index(
                name="store_item_expires",
                fields=("expires_at",),
                condition=Q(expires_at__isnull=False),
            ),
            models.Index(
                name="store_item_writer", fields=("written_by",), condition=~Q(written_by="")
            ),
            models.Index(
                name="store_item_job", fields=("job_id",), condition=Q(job_id__isnull=False)
            ),
            # For a request that an `auth` handler lets into every app user's store.
            models.Index(
                name="store_item_of_app_users",
                fields=("namespace", "key"),
                condition=Q(scope__startswith=APP_USER_PREFIX),
            ),
        )

    def __str__(self) -> str:
        return f"{self.namespace}{self.key}"
