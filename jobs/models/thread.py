import uuid
from base64 import urlsafe_b64encode
from datetime import timedelta

from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.indexes import GinIndex, HashIndex, OpClass
from django.db import models
from django.db.models import Q
from django.utils import timezone

from jobs.models.owned import Owned
from jobs.models.piece import SharedJSONField

# Added to a checkpoint key, for a draft and for a reviewer's edit that are not published yet.
DRAFT, EDIT = "+draft", "+edit"


class ThreadStatus(models.TextChoices):
    IDLE = "idle"
    BUSY = "busy"
    INTERRUPTED = "interrupted"
    ERROR = "error"


class Expiry(models.TextChoices):
    DELETE = "delete"
    KEEP_LATEST = "keep_latest"


def thread_key(thread_id: uuid.UUID) -> str:
    """Clients choose thread ids, so it is shorter than any job's. It stands in many rows, too."""
    return urlsafe_b64encode(thread_id.bytes).decode().rstrip("=")


def scope_of(key: str) -> str:
    """The scope of the pieces under a checkpoint key. A draft shares its thread's or its job's."""
    return key.partition("+")[0]


class Thread(Owned):
    """A conversation: jobs that take turns on one line of checkpoints."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    graph = models.CharField(max_length=100, blank=True, help_text="That of its latest job.")
    # What the graph's factory needs to rebuild the graph, when the state is read.
    config = models.JSONField(default=dict, blank=True)
    checkpoint_key = models.CharField(max_length=64)
    status = models.CharField(max_length=16, choices=ThreadStatus, default=ThreadStatus.IDLE)
    resting_status = models.CharField(
        max_length=16,
        choices=ThreadStatus,
        default=ThreadStatus.IDLE,
        help_text="Its status whenever it has no unfinished job.",
    )

    # A copy of the latest state, so that a list of threads need not load a graph.
    values = SharedJSONField(null=True, blank=True)
    # Of that copy, and of the inputs that were taken since. Null until an older row's next turn.
    state_bytes = models.PositiveBigIntegerField(null=True, blank=True)
    interrupts = models.JSONField(default=dict, blank=True, help_text="By task id.")
    checkpoint_id = models.CharField(max_length=64, blank=True)
    is_stale = models.BooleanField(default=False, help_text="A job stopped short since the copy.")
    # True of a row from before this column, until its next turn has looked.
    has_steps_left = models.BooleanField(default=False, db_default=True)
    state_updated_at = models.DateTimeField(default=timezone.now)
    draft_id = models.UUIDField(null=True, blank=True, help_text="Its unfinished draft's last job.")
    review_status = models.CharField(
        max_length=16, blank=True, default="", db_default="", help_text="That of its latest turn."
    )

    ttl_minutes = models.FloatField(
        null=True,
        blank=True,
        help_text="Counted from when it was set; `keep_latest`, from each use.",
    )
    on_expiry = models.CharField(max_length=16, choices=Expiry, default=Expiry.DELETE)
    expires_at = models.DateTimeField(null=True, blank=True)
    # The row stays for as long as its jobs do, and keeps its id from any other owner.
    deleted_at = models.DateTimeField(null=True, blank=True)
    has_unused_pieces = models.BooleanField(default=False, db_default=False)
    is_temporary = models.BooleanField(default=False, help_text="Made for one stateless run.")
    private_to = models.CharField(
        max_length=100,
        blank=True,
        default="",
        db_default="",
        help_text="The graph that made it while writing a draft. Its owner cannot reach it.",
    )
    parent = models.ForeignKey(
        "self",
        models.SET_NULL,
        null=True,
        blank=True,
        related_name="+",
        help_text="The thread whose `RemoteGraph` node made it, and with which it goes.",
    )
    copy_of = ArrayField(
        models.UUIDField(),
        default=list,
        db_default=[],
        blank=True,
        help_text="The thread that it was copied from, and that one's sources.",
    )

    class Meta:
        indexes = (
            models.Index(
                name="thread_owner_created",
                fields=("owner", "created_at"),
                condition=Q(deleted_at=None),
            ),
            models.Index(
                name="thread_owner_updated",
                fields=("owner", "updated_at"),
                condition=Q(deleted_at=None),
            ),
            # A hash, since an identity may be too long for a B-tree.
            HashIndex(name="thread_app_user", fields=("app_user",), condition=~Q(app_user="")),
            models.Index(
                name="thread_created", fields=("created_at",), condition=Q(deleted_at=None)
            ),
            models.Index(name="thread_updated", fields=("updated_at",)),
            models.Index(
                name="thread_state_updated",
                fields=("state_updated_at",),
                condition=Q(deleted_at=None),
            ),
            *(
                models.Index(
                    name=f"thread_{name}_updated",
                    fields=(name, "updated_at"),
                    condition=Q(deleted_at=None),
                )
                for name in ("status", "graph")
            ),
            models.Index(
                name="thread_deleted", fields=("deleted_at",), condition=Q(deleted_at__isnull=False)
            ),
            models.Index(
                name="thread_expires", fields=("expires_at",), condition=Q(expires_at__isnull=False)
            ),
            models.Index(
                name="thread_to_sweep", fields=("id",), condition=Q(has_unused_pieces=True)
            ),
            GinIndex(name="thread_copy_of", fields=("copy_of",), condition=~Q(copy_of=[])),
            GinIndex(OpClass("metadata", "jsonb_path_ops"), name="thread_metadata"),
            # Every search reads the whole list of pending insertions, so it is kept short (in kB).
            GinIndex(
                OpClass("values", "jsonb_path_ops"),
                name="thread_values",
                gin_pending_list_limit=512,
            ),
        )

    def __str__(self) -> str:
        return f"Thread {str(self.id)[:8]}"

    def renew_expiry(self) -> None:
        lasts = self.ttl_minutes and not self.deleted_at
        self.expires_at = (
            self.updated_at + timedelta(minutes=self.ttl_minutes or 0) if lasts else None
        )
