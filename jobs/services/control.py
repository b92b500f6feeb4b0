"""Pause, resume and cancel. A running job learns of them when it stores its next checkpoint."""

from uuid import UUID

from django.db import transaction

from jobs.errors import Conflict
from jobs.models import ActionKind, Job, RequestedAction
from jobs.services.history import record_action
from jobs.services.lifecycle import finish, lock_job, requeue, transition
from jobs.services.permissions import (
    Caller,
    check_control,
)
from jobs.services.turns import lock_thread, undo_turn
from jobs.states import JobStatus


@transaction.atomic
def pause_job(*, job_id: UUID, caller: Caller) -> Job:
    job = _lock_for(caller, job_id, ActionKind.PAUSED)
    if job.requested_action == RequestedAction.CANCEL:
        raise Conflict("The job is being cancelled.")
    if job.status == JobStatus.RUNNING:
        _request(job, RequestedAction.PAUSE)
    elif job.status == JobStatus.QUEUED:
        transition(job, to=JobStatus.PAUSED)
    else:
        raise Conflict(f"The job is {job.status}; only a queued or running job can be paused.")
    return job


@transaction.atomic
def resume_job(*, job_id: UUID, caller: Caller) -> Job:
    job = _lock_for(caller, job_id, ActionKind.RESUMED)
    if job.status == JobStatus.PAUSED:
        requeue(job, requested_action="")
    elif job.requested_action == RequestedAction.PAUSE:
        _request(job, "")
    else:
        raise Conflict(f"The job is {job.status}; only a paused job can be resumed.")
    return job


@transaction.atomic
def cancel_job(*, job_id: UUID, caller: Caller) -> Job:
    job = _lock_for(caller, job_id, ActionKind.CANCELLED)
    if job.is_final:
        raise Conflict(f"The job is already {job.status}.")
    if job.status == JobStatus.RUNNING:
        _request(job, RequestedAction.CANCEL)
    else:
        finish(job, JobStatus.CANCELLED)
    return job


@transaction.atomic
def abort_job(*, job_id: UUID, caller: Caller, reason: str, roll_back: bool = False) -> bool:
    """Cancel a job of a thread at once, for a caller who owns that. False if it had ended.

    This takes the lease, so nothing more of the running step is stored. Its worker then stops it.
    """
    job = lock_job(job_id)
    if job.is_final:
        return False
    record_action(job, ActionKind.CANCELLED, caller)
    if roll_back and job.thread_id:
        lock_thread(job.thread_id)
        undo_turn(job)
    options = job.options | {"cancel_reason": reason}
    finish(job, JobStatus.CANCELLED, options=options, left_thread=roll_back)
    return True


def _lock_for(caller: Caller, job_id: UUID, action: ActionKind) -> Job:
    """A refusal later in the transaction takes the record back."""
    job = lock_job(job_id)
    check_control(caller, job)
    record_action(job, action, caller)
    return job


def _request(job: Job, action: str) -> None:
    job.requested_action = action
    job.save(update_fields=["requested_action"])
