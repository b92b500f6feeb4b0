"""Drops what is old, in small batches, and erases a job on request."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import Exists, F, JSONField, OuterRef, Q, QuerySet, TextField
from django.db.models.expressions import CombinedExpression
from django.db.models.fields.json import KT
from django.db.models.functions import Coalesce, JSONObject
from django.utils import timezone

from jobs import signals
from jobs.costs.cap_refusals import prune_refusals
from jobs.errors import Conflict, Forbidden
from jobs.lib.sweeping import sweep
from jobs.models import (
    Draft,
    Event,
    EventKind,
    Expiry,
    Job,
    Purpose,
    Question,
    ReviewStatus,
    Span,
    StoreItem,
    Thread,
)
from jobs.outbox.services import discard_messages
from jobs.services.forgetting import Snapshots, keep_latest, take_snapshots
from jobs.services.permissions import SYSTEM, Caller, is_admin
from jobs.services.repeats import Extent, erasure_of
from jobs.services.threads import (
    clear_locked_thread,
    clear_thread,
    lock_jobs_of,
    side_threads,
    with_side_threads,
)
from jobs.services.turns import lock_threads, unfinished_jobs
from jobs.storage.checkpoint_history import delete_checkpoints
from jobs.storage.checkpoint_removal import removals_of_history
from jobs.storage.pieces import delete_pieces, sweep_pieces, sweep_soon
from jobs.storage.streams import KEEP_WHILE_RUNNING_SECONDS, erase_streams

logger = logging.getLogger(__name__)

BATCH_SIZE = 100
# A side thread lasts as long as the thread whose node made it.
_HAS_PARENT = Exists(Thread.objects.filter(pk=OuterRef("parent"), deleted_at=None))


@dataclass(frozen=True)
class Pruned:
    jobs: int
    contents: int


def prune() -> Pruned:
    """Safe to stop, to repeat, and to run twice at once."""
    if (days := settings.AGENTOPS_KEEP_UNUSED_THREADS_DAYS) > 0:
        unused = Thread.objects.filter(
            ~_HAS_PARENT, updated_at__lt=timezone.now() - timedelta(days=days)
        )
        for thread_id in list(
            unused.filter(deleted_at=None, ttl_minutes=None).values_list("pk", flat=True)
        ):
            _expire(thread_id, unused, Expiry.DELETE)
    pruned = Pruned(
        jobs=_in_batches(expired_jobs(), _delete_jobs),
        contents=_in_batches(jobs_with_expired_contents(), _drop_contents),
    )
    _forget_deleted(Thread.objects.all())
    prune_refusals()
    return pruned


def drop_expired() -> None:
    """Threads and store items whose own time is up, and pieces that nothing uses."""
    due = Thread.objects.filter(
        ~_HAS_PARENT | Q(on_expiry=Expiry.KEEP_LATEST), expires_at__lt=timezone.now()
    )
    strategies = dict(due.values_list("pk", "on_expiry")[: 10 * BATCH_SIZE])
    sweep(strategies, lambda pk: _expire(pk, due, strategies[pk]), noun="thread")
    items = StoreItem.objects.filter(expires_at__lt=timezone.now())
    items.filter(pk__in=items.values("pk")[: 100 * BATCH_SIZE]).delete()
    sweep_pieces()


def expired_jobs() -> QuerySet[Job]:
    """A turn that stopped in a draft is stored with its job, and its thread goes on from there."""
    in_use = Thread.objects.filter(pk=OuterRef("thread"), draft_id=OuterRef("pk"), deleted_at=None)
    return _finished_before(days=settings.AGENTOPS_KEEP_JOBS_DAYS).filter(~Exists(in_use))


def jobs_with_expired_contents() -> QuerySet[Job]:
    return _finished_before(days=settings.AGENTOPS_KEEP_CONTENTS_DAYS).filter(contents_pruned=False)


@transaction.atomic
def erase_job(*, job_id: UUID, caller: Caller, extent: Extent = Extent.REPEATS) -> None:
    """Delete the job with its checkpoints, trace, summary, feedback, reviews and messages."""
    if caller != SYSTEM and not is_admin(caller.user):
        raise Forbidden("Only an admin may erase a job.")
    job = Job.objects.only("thread", "replay_of", "created_at").get(pk=job_id)
    erasure = erasure_of(job, extent)
    erasure.items.delete()  # First, since they are found by their jobs.
    erase_jobs(erasure.jobs, list(erasure.threads.order_by("pk").values_list("pk", flat=True)))


def erase_thread(thread_id: UUID) -> None:
    threads = list(with_side_threads(thread_id))
    erase_jobs(Job.objects.filter(thread__in=threads), threads)


@transaction.atomic
def erase_jobs(chosen: QuerySet[Job], threads: Sequence[UUID] = ()) -> None:
    """`threads` go too, and must have no other jobs."""
    jobs = list(chosen.defer("output").select_for_update(no_key=True).order_by("created_at"))
    for job in jobs:
        if not job.is_final:
            which = f"Job {job.pk}" if len(jobs) > 1 else "The job"
            raise Conflict(f"{which} is {job.status}. Cancel it before you erase it.")
    if threads and not (all(map(clear_thread, threads)) and chosen.count() == len(jobs)):
        raise Conflict("The thread has just got a new job. Try again.")
    job_ids = [job.pk for job in jobs]
    for job in jobs:
        signals.job_erasing.send(Job, job=job, job_ids=job_ids)
    if threads:
        signals.threads_erasing.send(Thread, thread_ids=threads)
    since = timezone.now() - timedelta(seconds=KEEP_WHILE_RUNNING_SECONDS)
    streamed = [job.pk for job in jobs if job.finished_at and job.finished_at > since]
    transaction.on_commit(partial(erase_streams, streamed))
    _delete_jobs(job_ids)
    _forget_deleted(Thread.objects.filter(pk__in=threads))


@transaction.atomic
def _expire(thread_id: UUID, due: QuerySet[Thread], strategy: str) -> None:
    """The query is asked again under the lock, as the thread may have been used meanwhile."""
    snapshots: Snapshots = {}
    resting = due.filter(~Exists(unfinished_jobs(thread_id)), pk=thread_id).defer("values")
    if strategy == Expiry.KEEP_LATEST and (thread := resting.first()):
        snapshots = take_snapshots(thread, removals_of_history(thread.checkpoint_key))
    lock_jobs_of(thread_id)
    found = (
        due.filter(pk=thread_id)
        .select_for_update(no_key=True, skip_locked=True)
        .defer("values")
        .first()
    )
    if found is None or unfinished_jobs(found.pk).exists():
        return
    if strategy == Expiry.DELETE:
        clear_locked_thread(found)
        for each in side_threads(found.pk):
            clear_thread(each)
    else:
        if lost := keep_latest(found, snapshots):
            message = "Thread %s keeps its history: no served graph has its DeltaChannel %r."
            logger.warning(message, found.pk, lost[0].channel)
        Thread.objects.filter(pk=found.pk).update(expires_at=None)


@transaction.atomic
def _forget_deleted(threads: QuerySet[Thread]) -> None:
    has_jobs = Exists(Job.objects.filter(thread=OuterRef("pk")))
    gone = threads.filter(~has_jobs, deleted_at__isnull=False)
    # Locked, since its maker may use the id again.
    keys = dict(gone.select_for_update(skip_locked=True).values_list("pk", "checkpoint_key"))
    delete_pieces(list(keys.values()))
    of_app_users = list(
        Thread.objects.filter(pk__in=keys).exclude(app_user="").values_list("pk", flat=True)
    )
    replies = signals.threads_forgetting.send(Thread, thread_ids=of_app_users)
    copied = {each for _, thread_ids in replies for each in thread_ids or ()}
    Thread.objects.filter(pk__in=keys.keys() - copied).only("pk").delete()


def _finished_before(*, days: int) -> QuerySet[Job]:
    if days <= 0:  # Kept for ever.
        return Job.objects.none()
    old = Job.objects.filter(finished_at__lt=timezone.now() - timedelta(days=days))
    return old.exclude(review_status=ReviewStatus.PENDING)


def _in_batches(jobs: QuerySet[Job], drop: Callable[[Sequence[UUID]], None]) -> int:
    # The lock keeps a job from entering review while it is pruned.
    oldest = jobs.order_by("finished_at").select_for_update(skip_locked=True)
    done = 0
    while True:
        with transaction.atomic():
            job_ids = list(oldest.values_list("pk", flat=True)[:BATCH_SIZE])
            if not job_ids:
                return done
            drop(job_ids)
        done += len(job_ids)


def _drop_contents(job_ids: Sequence[UUID]) -> None:
    _drop_own_state(job_ids)
    Span.objects.filter(job__in=job_ids).update(input=None, output=None, metadata=None, tools=None)
    Draft.objects.filter(job__in=job_ids).update(values=None, events=None)
    Event.objects.filter(job__in=job_ids).exclude(kind=EventKind.STATUS).delete()
    # An open one is a run's, and its thread still waits for the answer.
    closed = Question.objects.filter(job__in=job_ids, closed_at__isnull=False)
    closed.update(value=None, answer=None, answer_schema=None)
    # Only the identity stays of what `auth` said, which may hold credentials.
    identity = Coalesce(KT("options__user__identity"), "app_user", output_field=TextField())
    user = JSONObject(user=JSONObject(identity=identity))
    Job.objects.filter(pk__in=job_ids).exclude(app_user="").update(
        options=CombinedExpression(F("options"), "||", user, JSONField())
    )
    Job.objects.filter(pk__in=job_ids).update(contents_pruned=True, error_traceback="")
    signals.contents_pruned.send(Job, job_ids=job_ids)


def _delete_jobs(job_ids: Sequence[UUID]) -> None:
    _drop_own_state(job_ids)
    discard_messages(job_ids=job_ids)
    Job.objects.filter(pk__in=job_ids).defer("output").delete()


def _drop_own_state(job_ids: Sequence[UUID]) -> None:
    """A thread's checkpoints are under another key, and go when the thread does."""
    keys = [str(job_id) for job_id in job_ids]
    delete_checkpoints(keys)
    delete_pieces(keys)
    sharing = Job.objects.filter(pk__in=job_ids, thread__is_temporary=False)
    thread_ids = set(sharing.values_list("thread", flat=True))
    lock_threads(Thread.objects.filter(pk__in=thread_ids))
    sweep_soon(thread_ids)
    Thread.objects.filter(is_temporary=True, jobs__in=job_ids).update(
        values=None, interrupts={}, metadata={}, config={}
    )
    evals = Job.objects.filter(pk__in=job_ids, purpose=Purpose.EVAL).only("purpose", "thread")
    StoreItem.objects.filter(scope__in=[job.store_scope for job in evals]).delete()
