"""Makes, changes, copies and deletes threads."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from uuid import UUID, uuid4

from django.db import transaction
from django.utils import timezone

from jobs.errors import Conflict, Forbidden, NotFound
from jobs.graphs.server_config import server_config
from jobs.lib.json_input import merged_metadata
from jobs.lib.jsonable import to_jsonable
from jobs.models import Cron, Draft, Expiry, Job, QuestionOutcome, Thread, ThreadStatus, thread_key
from jobs.services.control import abort_job
from jobs.services.guests import note_copy, note_deletion, note_metadata
from jobs.services.history import close_question
from jobs.services.permissions import Caller, check_owner
from jobs.services.turns import (
    as_last_written,
    lock_live_thread,
    lock_thread,
    open_run_questions,
    save_thread,
    unfinished_jobs,
)
from jobs.storage.checkpoint_history import (
    copy_checkpoints,
    delete_checkpoints,
    has_checkpoint,
)
from jobs.storage.pieces import shared_if_large, sweep_soon
from jobs.storage.streams import announce_thread


@dataclass(frozen=True)
class TTL:
    minutes: float | None
    strategy: str = Expiry.DELETE


def new_thread(
    caller: Caller,
    *,
    thread_id: UUID | None = None,
    metadata: Mapping[str, Any] | None = None,
    ttl: TTL | None = None,
    parent_id: UUID | None = None,
) -> Thread:
    """Unsaved."""
    default = server_config().checkpointer.ttl
    ttl, thread_id = ttl or TTL(default.default_ttl, default.strategy), thread_id or uuid4()
    thread = Thread(
        id=thread_id,
        parent_id=parent_id,
        owner=caller.user,
        app_user=caller.app_user,
        private_to=caller.drafts_for,
        checkpoint_key=thread_key(thread_id),
        metadata=to_jsonable(metadata or {}),
        state_bytes=0,
        ttl_minutes=ttl.minutes,
        on_expiry=ttl.strategy,
    )
    thread.renew_expiry()
    return thread


@transaction.atomic(savepoint=False)
def create_thread(*, caller: Caller, **options: Any) -> tuple[Thread, bool]:
    """The thread of that id, which may be another's, and whether it is new."""
    thread = new_thread(caller, **options)
    if not options.get("thread_id"):
        thread.save(force_insert=True)
        return thread, True
    Thread.objects.bulk_create([thread], ignore_conflicts=True)
    found = lock_thread(thread.pk)
    if found.created_at == thread.created_at and found.owner_id == thread.owner_id:
        return thread, True
    is_same_maker = (found.owner_id, found.app_user) == (thread.owner_id, thread.app_user)
    if found.deleted_at and is_same_maker and not found.is_temporary:
        thread.has_unused_pieces = found.has_unused_pieces
        thread.save()
        return thread, True
    return found, False


def own_thread(*, caller: Caller, thread_id: UUID) -> Thread:
    """The caller's thread, made if there is none of that id."""
    thread, _ = create_thread(caller=caller, thread_id=thread_id)
    is_own = (thread.owner, thread.app_user) == (caller.user, caller.app_user)
    if thread.deleted_at or thread.private_to or not is_own:
        raise NotFound(f"There is no thread {thread_id} that is yours.", field="thread_id")
    return thread


def make_private(*, caller: Caller, thread: Thread) -> None:
    """For a `RemoteGraph` node's thread, which may be older than its graph's holding rule."""
    if caller.drafts_for and not thread.private_to:
        check_owner(caller, thread)
        Thread.objects.filter(pk=thread.pk).update(private_to=caller.drafts_for)
        thread.private_to = caller.drafts_for


def check_keeps_draft_back(caller: Caller, thread: Thread) -> None:
    """Before a graph sends words to a thread. They may repeat an answer that nobody has passed."""
    if caller.drafts_for and not thread.private_to:
        raise Forbidden(
            f"A rule holds the answers of {caller.drafts_for!r}, so it cannot write to a thread "
            "that its user can read. Use a new thread, or start a run with no input."
        )


@transaction.atomic
def update_thread(
    *, caller: Caller, thread_id: UUID, metadata: Mapping[str, Any], ttl: TTL | None = None
) -> Thread:
    thread = lock_live_thread(thread_id)
    check_owner(caller, thread)
    note_metadata(thread, caller.app_user, given := to_jsonable(metadata))
    expiry = {"ttl_minutes": ttl.minutes, "on_expiry": ttl.strategy} if ttl else {}
    save_thread(thread, metadata=merged_metadata(thread.metadata, given), **expiry)
    return thread


@transaction.atomic
def copy_thread(
    *, caller: Caller, thread_id: UUID, metadata: Mapping[str, Any], copy_id: UUID, ttl: TTL | None
) -> Thread:
    thread = lock_live_thread(thread_id)
    check_owner(caller, thread)
    if Thread.objects.filter(pk=copy_id).exists():
        raise Conflict(f"The id {copy_id} is taken.", field="thread_id")
    thread.metadata = to_jsonable(metadata)
    thread.private_to = thread.private_to or caller.drafts_for
    if ttl:
        thread.ttl_minutes, thread.on_expiry = ttl.minutes, ttl.strategy
    return duplicate_thread(thread, copy_id=copy_id, app_user=caller.app_user)


def duplicate_thread(
    thread: Thread, *, with_state: bool = True, copy_id: UUID | None = None, app_user: str = ""
) -> Thread:
    """With its checkpoints and none of its jobs. The caller holds its row.

    It has the same owner, unless another `app_user` is named.
    """
    ttl = TTL(thread.ttl_minutes, thread.on_expiry)
    twin = new_thread(Caller(thread.owner), thread_id=copy_id, ttl=ttl)
    twin.app_user, twin.metadata = app_user or thread.app_user, thread.metadata
    twin.copy_of = [*thread.copy_of, thread.pk]
    written = as_last_written(thread) if with_state else thread
    twin.graph, twin.config, twin.private_to = written.graph, written.config, thread.private_to
    if with_state:
        twin.status = twin.resting_status = thread.resting_status
        twin.interrupts, twin.state_bytes = thread.interrupts, thread.state_bytes
        twin.checkpoint_id, twin.has_steps_left = thread.checkpoint_id, thread.has_steps_left
        twin.is_stale = thread.is_stale or thread.status == ThreadStatus.BUSY
        if thread.draft_id:  # A draft's questions stay with the draft.
            twin.status = twin.resting_status = ThreadStatus.IDLE
            twin.interrupts = {}
        copy_checkpoints(source=thread.checkpoint_key, target=twin.checkpoint_key)
        twin.values = shared_if_large(thread.values, twin.checkpoint_key)
    twin.save(force_insert=True)
    note_copy(thread, twin)
    return twin


def delete_thread(*, caller: Caller, thread: Thread) -> None:
    """Remove its state, and hide it. Its jobs stay, with their spend and their reviews."""
    check_owner(caller, thread)
    for thread_id in with_side_threads(thread.pk):
        while not clear_thread(thread_id):
            newest_first = unfinished_jobs(thread_id).order_by("-created_at")
            for job_id in newest_first.values_list("pk", flat=True):
                abort_job(job_id=job_id, caller=caller, reason="thread_deleted")


def with_side_threads(thread_id: UUID) -> Iterator[UUID]:
    yield thread_id
    yield from side_threads(thread_id)


def side_threads(thread_id: UUID) -> Iterator[UUID]:
    """Those that its `RemoteGraph` nodes made, which repeat what it said."""
    for side in Thread.objects.filter(parent=thread_id).values_list("pk", flat=True):
        yield from with_side_threads(side)


def lock_jobs_of(thread_id: UUID) -> None:
    """Before the thread itself, which is the order that a job's own changes take."""
    jobs = Job.objects.filter(thread=thread_id).select_for_update(no_key=True)
    list(jobs.order_by("created_at").values("pk"))


@transaction.atomic
def clear_thread(thread_id: UUID) -> bool:
    """Delete a thread that has no unfinished job. False if it has one."""
    lock_jobs_of(thread_id)
    thread = lock_thread(thread_id)
    if unfinished_jobs(thread_id).exists():
        return False
    clear_locked_thread(thread)
    return True


def clear_locked_thread(thread: Thread) -> None:
    """The caller holds its row, and those of its jobs, which have all ended."""
    delete_checkpoints([thread.checkpoint_key])
    sweep_soon([thread.pk])
    withdraw_questions(thread.pk)
    note_deletion(thread)
    Cron.objects.filter(thread=thread).delete()
    thread.jobs.filter(left_thread=False).update(left_thread=True)
    Draft.objects.filter(job__thread=thread).update(values=None, events=None)
    emptied: dict[str, Any] = {"values": None, "interrupts": {}, "metadata": {}, "config": {}}
    save_thread(thread, deleted_at=timezone.now(), draft_id=None, **emptied)
    transaction.on_commit(lambda: announce_thread(thread.pk))


def withdraw_questions(thread_id: UUID, *, but: Collection[str] = ()) -> None:
    for question in open_run_questions(thread_id).exclude(interrupt_id__in=but):
        close_question(question.job, question, QuestionOutcome.WITHDRAWN)


def check_is_idle(thread_id: UUID) -> None:
    if unfinished_jobs(thread_id).exclude(lane="").exists():
        raise Conflict("The thread is busy with a run. Wait for it, or cancel it.")


def check_place(thread: Thread, at: Mapping[str, Any] | None) -> None:
    if at and (checkpoint_id := at.get("checkpoint_id")):
        namespace = at.get("checkpoint_ns") or ""
        if not has_checkpoint(thread.checkpoint_key, checkpoint_id, namespace):
            raise NotFound(f"The thread has no checkpoint {checkpoint_id}.", field="checkpoint")
