"""A job that has stopped between steps: what it is about to do, and going on from there."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from django.db import transaction

from jobs.errors import Conflict
from jobs.lib.jsonable import to_jsonable
from jobs.models import ActionKind, Job, Thread, ThreadStatus
from jobs.services.control import resume_job
from jobs.services.history import record_action
from jobs.services.lifecycle import lock_job
from jobs.services.permissions import (
    Caller,
    check_control,
)
from jobs.services.replays import later_jobs, next_run
from jobs.services.submission import store_job
from jobs.states import JobStatus


@dataclass(frozen=True)
class Breakpoint:
    next: list[str]
    # The state, as JSON.
    values: Any
    checkpoint_id: str


def is_at_breakpoint(job: Job) -> bool:
    """A job from `POST /jobs` is paused there. A run has ended, and its thread is interrupted."""
    if job.status == JobStatus.PAUSED:
        return bool(job.checkpoint_id)
    thread = job.thread if job.is_run and job.status == JobStatus.COMPLETED else None
    return bool(
        thread
        and not (thread.deleted_at or job.left_thread or thread.interrupts)
        and thread.status == ThreadStatus.INTERRUPTED
        and not later_jobs(job).exists()
    )


def stopped_mid_turn(job: Job) -> bool:
    """Whether a run that is finishing stopped at a question or a breakpoint, with no answer yet."""
    if not (job.is_run and job.thread_id and job.status == JobStatus.COMPLETED):
        return False
    return Thread.objects.filter(pk=job.thread_id, resting_status=ThreadStatus.INTERRUPTED).exists()


def read_breakpoint(job: Job) -> Breakpoint:
    from jobs.services.state import read_job_state  # noqa: PLC0415 (it loads LangGraph)

    state = read_job_state(job)
    checkpoint_id = state.config["configurable"].get("checkpoint_id", "")
    return Breakpoint(list(dict.fromkeys(state.next)), to_jsonable(state.values), checkpoint_id)


def go_on(
    *, job_id: UUID, caller: Caller, checkpoint_id: str, values: Mapping[str, Any] | None = None
) -> Job:
    """Return the job that goes on. `values` is the state at that checkpoint, as it was edited."""
    from jobs.services import state, state_edits  # noqa: PLC0415 (they load LangGraph)

    job = Job.objects.get(pk=job_id)
    check_control(caller, job)
    stop = state.read_job_state(job) if is_at_breakpoint(job) else None
    if stop is None or stop.config["configurable"].get("checkpoint_id") != checkpoint_id:
        raise Conflict("The job is no longer at that breakpoint.")
    update = state_edits.changed_values(stop.values, values) if values else {}
    if job.status == JobStatus.PAUSED:
        if update:
            return state.edit_and_resume_job(
                job_id=job_id, caller=caller, update=update, replace=True
            )
        return resume_job(job_id=job_id, caller=caller)
    following = next_run(job, caller)
    if update:
        state_edits.replace_values(job, update)
        record_action(job, ActionKind.EDITED, caller)
    with transaction.atomic():
        if later_jobs(lock_job(job_id)).exists():
            raise Conflict("The job is no longer at that breakpoint.")
        record_action(job, ActionKind.RESUMED, caller)
        return store_job(following)
