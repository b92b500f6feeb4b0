"""A job, read as one turn of a conversation."""

from typing import Any

from jobs.messages import conversation_in, last_question
from jobs.models import Job
from jobs.services.replays import turn_of
from jobs.states import JobStatus


def is_conversation(job: Job) -> bool:
    return any(conversation_in(each) for each in (job.served_output, turn_of(job)[0].input))


def _has_user_message(value: Any) -> bool:
    """It may be a picture, with no text."""
    said = (each for each in conversation_in(value) or [] if each.role == "user")
    return bool(last_question(value)) or any(each.attachments for each in said)


def exchange_of(job: Job) -> list[Any]:
    """The values that show the job's turn, in order. A chat's state holds all of it."""
    output = job.served_output
    if _has_user_message(output):
        return [output]
    is_stopped = job.status in (JobStatus.WAITING, JobStatus.PAUSED) and job.checkpoint_id
    if is_stopped and job.thread and _has_user_message(job.thread.values):
        return [job.thread.values]
    # The output is still to come, holds only the reply, or is no conversation at all.
    return [each for each in (turn_of(job)[0].input, output) if each]
