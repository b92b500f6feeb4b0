"""Moves a job through its state machine. Callers hold its row, in a transaction."""

from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial
from typing import Any
from uuid import UUID

from django.db import transaction
from django.utils import timezone

from jobs import signals
from jobs.errors import Conflict
from jobs.lib.prepared import insert_prepared, update_prepared
from jobs.models import (
    ActionKind,
    Event,
    EventKind,
    Job,
    QuestionOutcome,
    RequestedAction,
)
from jobs.privacy.redaction import mask_text
from jobs.services.drafts import keep_back
from jobs.services.history import close_question
from jobs.services.turns import StateCopy, follow_job
from jobs.states import NEXT_STATUSES, ErrorCode, Hold, JobStatus
from jobs.storage.leases import end_attempt
from jobs.storage.queue import choose_lane, enqueue_job

# Given the job's locked row, releases the job.
Outcome = Callable[[Job], None]


def lock_job(job_id: UUID) -> Job:
    # no_key: rows that only refer to the job can still be inserted meanwhile.
    return Job.objects.select_for_update(no_key=True).get(pk=job_id)


def transition(
    job: Job,
    *,
    to: JobStatus,
    thread_state: StateCopy | None = None,
    ran_until: datetime | None = None,
    **changes: Any,
) -> None:
    """Store the new status, with any other changed fields, and tell the event stream.

    `thread_state` is what the run left in its thread, whose row is then saved once for both.
    `ran_until` is the last sign of life of a worker that is gone.
    """
    if to not in NEXT_STATUSES[job.status]:
        raise Conflict(f"The job is {job.status}, so it cannot become {to}.")
    if job.status == JobStatus.RUNNING:
        changes |= end_attempt(job, ran_until or timezone.now())
    elif job.error_code:  # It said why the job had to ask again.
        changes = {"error_code": "", "error_message": ""} | changes
    if job.is_kept_back and job.hold != Hold.WITHHELD:
        thread_state = keep_back(job, to, thread_state, changes)
    update_prepared(job, **changes, status=to)
    insert_prepared(Event(job=job, kind=EventKind.STATUS, data={"status": to, "error": job.error}))
    if job.thread_id:
        follow_job(job, thread_state)


def requeue(job: Job, *, deliver: bool = True, **changes: Any) -> None:
    lane = "" if job.awaits_turn else choose_lane(job)
    transition(job, to=JobStatus.QUEUED, lane=lane, queued_at=timezone.now(), **changes)
    if deliver and lane:
        transaction.on_commit(partial(enqueue_job, job))


def hand_on(job: Job, **changes: Any) -> None:
    """Release a running job that has more to do: to a worker, unless a person said otherwise."""
    if job.requested_action == RequestedAction.CANCEL:
        finish(job, JobStatus.CANCELLED, **changes)
    elif job.requested_action == RequestedAction.PAUSE:
        transition(job, to=JobStatus.PAUSED, requested_action="", **changes)
    else:
        requeue(job, **changes)


def finish(
    job: Job, status: JobStatus, *, state: Mapping[str, Any] | None = None, **changes: Any
) -> None:
    """The job's last transaction: final status, summary, review item and outgoing messages."""
    if job.requested_action == RequestedAction.CANCEL:
        # Whoever cancelled was told that it would end so, even if that step was the last.
        status, changes = (
            JobStatus.CANCELLED,
            changes | {"error_code": "", "error_message": "", "error_traceback": ""},
        )
    elif job.requested_action == RequestedAction.PAUSE:  # It came in the last step, in vain.
        asked = job.actions.filter(kind=ActionKind.PAUSED).order_by("-pk")
        job.actions.filter(pk__in=asked.values("pk")[:1]).delete()
    for question in job.open_questions:
        close_question(job, question, QuestionOutcome.WITHDRAWN)
    transition(job, to=status, finished_at=timezone.now(), requested_action="", **changes)
    signals.job_finishing.send(Job, job=job)
    signals.job_screening.announce(Job, job=job, state=state or {})
    signals.job_finished.announce(Job, job=job, state=state or {})
    if not job.private_to:
        signals.job_publishing.announce(Job, job=job)


def fail(job: Job, code: ErrorCode, message: str, **changes: Any) -> None:
    finish(job, JobStatus.FAILED, error_code=code, error_message=mask_text(message), **changes)
