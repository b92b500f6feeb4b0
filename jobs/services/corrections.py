"""Carries a reviewer's corrected reply into its thread, so that the next turn sees it."""

from typing import Any

from jobs.errors import Conflict
from jobs.graphs.registry import graph_names
from jobs.messages import last_reply, reply_message
from jobs.models import ActionKind, Job, ThreadStatus
from jobs.services.history import record_action
from jobs.services.permissions import (
    Caller,
    check_control,
)
from jobs.services.replays import later_jobs


def why_only_the_record_changes(job: Job) -> str:
    """Why the job's thread would not go on from a corrected reply. Empty if it would."""
    thread = job.thread
    if thread is None or not job.shares_checkpoints or not (job.owner_id or job.app_user):
        return "the job is no turn of a thread"
    if thread.deleted_at or job.left_thread:
        return "the turn is no longer in a thread"
    if thread.graph not in graph_names():
        return "the thread's graph is no longer served"
    if later_jobs(job).exists():
        return "the thread has gone on since this turn"
    if thread.resting_status == ThreadStatus.INTERRUPTED:
        return "the thread has stopped in the middle of this turn"
    if not _is_same_reply(job.served_output, thread.values):
        return "the thread's state no longer ends with this reply"
    return ""


def correct_thread(*, job: Job, caller: Caller, output: Any) -> bool:
    """Before `output` is stored on the job, whose row the caller holds. False if it cannot be."""
    check_control(caller, job)
    text = last_reply(output)
    if not text or text == last_reply(job.served_output) or why_only_the_record_changes(job):
        return False
    from jobs.services.state_edits import replace_reply  # noqa: PLC0415 (it loads LangGraph)

    def check(state: Any) -> None:
        if later_jobs(job).exists() or not _is_same_reply(job.served_output, state):
            raise Conflict("The thread went on while you corrected it.")

    replace_reply(job, text, check=check)
    record_action(job, ActionKind.EDITED, caller)
    return True


def _is_same_reply(output: Any, state: Any) -> bool:
    served, held = reply_message(output), reply_message(state)
    return bool(served and held and (served.id, served.text) == (held.id, held.text))
