"""Pause, resume and cancel. A running job learns of them when it stores its next checkpoint."""

from uuid import UUID

from django.db import transaction

from jobs.errors import Conflict
from jobs.models import Job, RequestedAction
from jobs.services.lifecycle import finish, lock_job, requeue, transition
from jobs.states import JobStatus


@transaction.atomic
def pause_job(*, job_id: UUID) -> Job:
    job = lock_job(job_id)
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
def resume_job(*, job_id: UUID) -> Job:
    job = lock_job(job_id)
    if job.status == JobStatus.PAUSED:
        requeue(job, requested_action="")
    elif job.requested_action == RequestedAction.PAUSE:
        _request(job, "")
    else:
        raise Conflict(f"The job is {job.status}; only a paused job can be resumed.")
    return job


@transaction.atomic
def cancel_job(*, job_id: UUID) -> Job:
    job = lock_job(job_id)
    if job.is_final:
        raise Conflict(f"The job is already {job.status}.")
    if job.status == JobStatus.RUNNING:
        _request(job, RequestedAction.CANCEL)
    else:
        finish(job, JobStatus.CANCELLED)
    return job


def _request(job: Job, action: str) -> None:
    job.requested_action = action
    job.save(update_fields=["requested_action"])
