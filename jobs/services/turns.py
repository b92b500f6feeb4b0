"""Jobs take turns on a thread: one is at work, and the others wait.

Whoever needs both locks takes the job's before the thread's.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Any
from uuid import UUID

from django.db import transaction
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.utils import timezone

from jobs.errors import Conflict, NotFound
from jobs.graphs.registry import graph_names
from jobs.lib.json_values import size_of
from jobs.lib.own_json import to_own_json
from jobs.lib.prepared import prepared, update_prepared
from jobs.lib.sweeping import sweep
from jobs.messages.approvals import MAY_HAVE_RUN
from jobs.models import (
    ActionKind,
    Expiry,
    Job,
    MultitaskStrategy,
    Question,
    QuestionOutcome,
    Thread,
    ThreadStatus,
)
from jobs.services.decisions import admit, take_answers
from jobs.services.guests import note_guest, note_speaker
from jobs.services.history import close_question
from jobs.services.reserved_approvals import check_may_change_graph
from jobs.services.state_size import admit_input
from jobs.states import ACTIVE_STATUSES, UNDER_REVIEW, JobStatus
from jobs.storage.checkpoint_history import has_progress, last_writer, stopped_at_question
from jobs.storage.checkpoint_removal import roll_back_checkpoints
from jobs.storage.pieces import sweep_soon
from jobs.storage.queue import choose_lane, enqueue_job
from jobs.storage.streams import announce

if TYPE_CHECKING:
    from langgraph.types import StateSnapshot

BATCH_SIZE = 500
# How far back the run that asked is looked for, past those that failed before they began.
MOST_FALSE_STARTS = 20
_AT_WORK = ~Q(lane="")
# For an answer, and not for a review.
WAITS_FOR_A_PERSON = Q(
    _AT_WORK,
    ~Q(hold__in=UNDER_REVIEW),
    is_run=False,
    status__in=(JobStatus.WAITING, JobStatus.PAUSED),
)


@dataclass(frozen=True)
class StateCopy:
    """What a thread's row shows of its latest checkpoint."""

    values: Any
    interrupts: dict[str, list[dict[str, Any]]]
    is_stopped: bool
    checkpoint_id: str
    # The id, name and interrupts of each step that is next.
    tasks: list[dict[str, Any]] = field(default_factory=list)
    # Only its questions may be shown.
    is_draft: bool = False

    @classmethod
    def of(cls, values: Any, stop: "StateSnapshot | None", checkpoint_id: str) -> "StateCopy":
        interrupts = {
            task.id: [
                {name: value for name, value in each.items() if name == "value" or value}
                for each in to_own_json(task.interrupts)
            ]
            for task in (stop.tasks if stop else ())
            if task.interrupts
        }
        is_stopped = bool(interrupts or (stop and stop.next))
        tasks = [
            {"id": task.id, "name": task.name, "interrupts": interrupts.get(task.id, [])}
            for task in (stop.tasks if stop else ())
            if task.interrupts or (stop and task.name in stop.next)
        ]
        return cls(to_own_json(values), interrupts, is_stopped, checkpoint_id, tasks)

    def as_fields(self) -> dict[str, Any]:
        values = {"values": self.values, "checkpoint_id": self.checkpoint_id}
        values["state_bytes"] = size_of(self.values)
        return ({} if self.is_draft else values) | {
            "interrupts": self.interrupts,
            "is_stale": self.is_draft,
            "has_steps_left": self.is_stopped,
            "state_updated_at": timezone.now(),
        }

    @property
    def status(self) -> ThreadStatus:
        return ThreadStatus.INTERRUPTED if self.is_stopped else ThreadStatus.IDLE


def lock_thread(thread_id: UUID) -> Thread:
    if not (found := _locked_threads(thread_id)):
        raise NotFound(f"There is no thread {thread_id}.")
    return found[0]


@prepared
def _locked_threads(thread_id: UUID) -> QuerySet[Thread]:
    rows = Thread.objects.select_for_update(no_key=True).defer("values", "interrupts")
    return rows.filter(pk=thread_id)


def lock_threads(threads: QuerySet[Thread]) -> None:
    """In one order, whoever asks."""
    list(threads.select_for_update(no_key=True).order_by("pk").values("pk"))


def lock_live_thread(thread_id: UUID) -> Thread:
    if (thread := lock_thread(thread_id)).deleted_at:
        raise NotFound(f"There is no thread {thread_id}.")
    return thread


def unfinished_jobs(thread_id: UUID) -> QuerySet[Job]:
    return Job.objects.filter(thread=thread_id, status__in=ACTIVE_STATUSES)


def save_thread(thread: Thread, **changes: Any) -> None:
    """Any change counts as a use. That puts off pruning, but not a deletion that was promised."""
    changes["updated_at"] = timezone.now()
    if changes.get("is_stale"):
        changes["state_updated_at"] = changes["updated_at"]
    for name, value in changes.items():
        setattr(thread, name, value)
    if thread.on_expiry == Expiry.KEEP_LATEST or changes.keys() & {"ttl_minutes", "deleted_at"}:
        thread.renew_expiry()
        changes["expires_at"] = thread.expires_at
    update_prepared(thread, **changes)


def as_last_written(thread: Thread) -> Thread:
    """An unsaved copy with the graph, config and assistant that made its latest state.

    The row has those of its latest job, which may be another graph's that has not run.
    """
    written, writer = copy(thread), last_writer(thread.checkpoint_key)
    if writer and writer.graph in graph_names():
        written.graph = writer.graph
        written.config = thread.config if writer.config is None else writer.config
        stamp = {"graph_id": writer.graph, "assistant_id": writer.assistant_id}
        written.metadata = thread.metadata | {name: each for name, each in stamp.items() if each}
    return written


def last_writers_settings(thread: Thread) -> dict[str, Any]:
    """The changes that take back `join_thread`'s, for a job that leaves nothing in its thread."""
    written = thread if unfinished_jobs(thread.pk).exists() else as_last_written(thread)
    return {name: getattr(written, name) for name in ("graph", "config", "metadata")}


def goes_on(options: Mapping[str, Any]) -> bool:
    """Whether a job with these options carries a turn on, and brings no input of its own."""
    return options.get("input_kind") in ("command", "none")


def join_thread(job: Job, stamp: dict[str, str]) -> None:
    """Make a place for a new job, which the caller then stores in the same transaction."""
    assert job.thread_id
    thread = lock_live_thread(job.thread_id)
    if thread.is_temporary != bool(job.options.get("is_stateless")):
        raise Conflict("The thread belongs to a stateless run, and takes no other.")
    note_guest(thread, job.app_user)
    job.private_to = thread.private_to
    job.thread_metadata = {k: v for k, v in thread.metadata.items() if k not in stamp}
    is_busy = thread.status != ThreadStatus.IDLE and bool(_places(thread.pk))
    if is_busy and job.options.get("multitask_strategy") == MultitaskStrategy.REJECT:
        raise Conflict("The thread is busy with another run.", field="multitask_strategy")
    check_may_change_graph(thread, job)
    state_bytes = admit_input(thread, job)
    if goes_on(job.options):
        note_speaker(thread, job.app_user, None)  # Its answers are stored at once.
        admit(thread, job)
    ahead = _AT_WORK | _is_due(timezone.now())
    if job.start_after or (is_busy and unfinished_jobs(thread.pk).filter(ahead).exists()):
        job.lane = ""
        may_answer = goes_on(job.options) and not job.start_after
        if may_answer and unfinished_jobs(thread.pk).filter(WAITS_FOR_A_PERSON).exists():
            # It answers that job, and so takes its place, ahead of any that is queued.
            job.options["takes_over"] = True
    else:
        _take_turn(thread, job)
    status = thread.status if is_busy and job.awaits_turn else ThreadStatus.BUSY
    save_thread(
        thread,
        status=status,
        state_bytes=state_bytes,
        graph=job.graph,
        config=job.config,
        metadata=thread.metadata | stamp,
    )


def follow_job(job: Job, state: StateCopy | None) -> None:
    """Bring the thread in line with its job's new status. The caller holds the job's row."""
    assert job.thread_id
    thread = lock_thread(job.thread_id)
    changes: dict[str, Any] = {**state.as_fields(), "resting_status": state.status} if state else {}
    if job.is_kept_back and not state:  # The user's own input may have been published.
        changes["is_stale"] = True
        if job.status == JobStatus.COMPLETED:
            changes["resting_status"] = ThreadStatus.IDLE
    if job.status in (JobStatus.FAILED, JobStatus.CANCELLED):
        is_unused = job.status == JobStatus.CANCELLED and not job.started_at
        if is_unused or (goes_on(job.options) and not has_progress(job)):
            _reopen_questions(job)
        if is_unused or job.left_thread:
            changes |= last_writers_settings(thread)
        if job.started_at:
            resting = status_at_rest(thread.pk)
            if job.status == JobStatus.FAILED and resting == ThreadStatus.IDLE:
                resting = ThreadStatus.ERROR
            changes |= {"is_stale": True, "resting_status": resting}
    thread.resting_status = changes.get("resting_status", thread.resting_status)
    thread.is_stale = changes.get("is_stale", thread.is_stale)
    thread.has_steps_left = changes.get("has_steps_left", thread.has_steps_left)
    if job.is_final and thread.is_temporary:
        changes["deleted_at"] = timezone.now()
    _pass_turn(thread, **changes)
    transaction.on_commit(partial(announce, job))


def undo_turn(job: Job) -> None:
    """Take an unfinished job out of its thread, whose row the caller holds."""
    assert job.thread_id
    roll_back_checkpoints(job)
    sweep_soon([job.thread_id])
    undo_questions(job)


def undo_questions(job: Job) -> None:
    """Once its checkpoints are gone."""
    assert job.thread_id
    for question in open_run_questions(job.thread_id).filter(job=job):
        close_question(job, question, QuestionOutcome.WITHDRAWN)
    if not has_progress(job):  # An approval whose call has begun is used up.
        _reopen_questions(job)


def _reopen_questions(job: Job) -> None:
    """Those that its turn closed, if it has left the thread where they were asked."""
    assert job.thread_id
    others = Job.objects.filter(thread=job.thread_id, left_thread=False, started_at__isnull=False)
    newest_first = others.exclude(pk=job.pk).order_by("-queued_at")
    recent = newest_first.only("thread", "options", "queued_at", "status")[:MOST_FALSE_STARTS]
    last = next((j for j in recent if j.status == JobStatus.COMPLETED or has_progress(j)), None)
    # Behind a job that is at work, the questions are that job's.
    has_closed = job.lane or (
        "answers" in job.options and not unfinished_jobs(job.thread_id).filter(_AT_WORK).exists()
    )
    if not (has_closed and last and last.queued_at < job.queued_at and stopped_at_question(last)):
        return
    if not last.actions.filter(kind=ActionKind.CANCELLED).exists():  # Or a person dropped them.
        asked = last.questions.filter(deadline=None)
        asked.update(closed_at=None, outcome="", answer=None, answered_by=None)


def set_review_status(job: Job, status: str) -> None:
    """Its thread shows it too, unless a later job has had its turn. The caller holds its row."""
    job.review_status = status
    job.save(update_fields=["review_status"])
    if job.thread_id and not job.left_thread:
        lock_thread(job.thread_id)
        later = Job.objects.filter(_AT_WORK, thread=job.thread_id, queued_at__gt=job.queued_at)
        if not later.filter(left_thread=False).exists():
            Thread.objects.filter(pk=job.thread_id).update(review_status=status)


def status_at_rest(thread_id: UUID) -> ThreadStatus:
    is_asking = open_run_questions(thread_id).exists()
    return ThreadStatus.INTERRUPTED if is_asking else ThreadStatus.IDLE


def start_due_jobs() -> None:
    """Start delayed runs, and any job that was passed over while its row was locked."""
    thread_ids = set(_threads_to_pass_on(timezone.now()))
    sweep(thread_ids, lambda thread_id: _pass_turn(lock_thread(thread_id)), noun="thread")


@prepared
def _threads_to_pass_on(now: datetime) -> QuerySet[Job, Any]:
    at_work = Job.objects.filter(_AT_WORK, thread=OuterRef("thread"), status__in=ACTIVE_STATUSES)
    due = Job.objects.filter(_is_due(now), ~Exists(at_work))
    return due.values_list("thread", flat=True)[:BATCH_SIZE]


@prepared
def _places(thread_id: UUID) -> QuerySet[Job, tuple[str, str, str]]:
    return unfinished_jobs(thread_id).values_list("lane", "status", "hold")


def _is_due(now: datetime) -> Q:
    return Q(Q(start_after=None) | Q(start_after__lte=now), lane="", status=JobStatus.QUEUED)


def _pass_turn(thread: Thread, **changes: Any) -> None:
    places = _places(thread.pk)
    at_work, hold = next(((status, hold) for lane, status, hold in places if lane), (None, ""))
    if places and not at_work:
        due = unfinished_jobs(thread.pk).filter(is_due := _is_due(timezone.now()))
        # Those that lack the key sort last.
        oldest = due.order_by("options__takes_over", "created_at").values("pk")[:1]
        # Waiting for its row could deadlock with whoever holds it, and needs the thread next.
        rows = Job.objects.select_for_update(no_key=True, skip_locked=True)
        if job := rows.filter(is_due, pk__in=oldest).first():
            job.lane, job.queued_at = choose_lane(job), timezone.now()
            _take_turn(thread, job)
            job.save(update_fields=["lane", "queued_at", "options"])
            transaction.on_commit(partial(enqueue_job, job))
    if at_work in (JobStatus.WAITING, JobStatus.PAUSED) and hold not in UNDER_REVIEW:
        status: str = ThreadStatus.INTERRUPTED
    else:
        status = (
            ThreadStatus.BUSY if places else changes.get("resting_status", thread.resting_status)
        )
    save_thread(thread, status=status, **changes)


def open_run_questions(thread_id: UUID) -> QuerySet[Question]:
    return Question.objects.filter(job__thread=thread_id, closed_at=None, deadline=None)


def _take_turn(thread: Thread, job: Job) -> None:
    """The job that has the turn answers the questions that a run left open, or drops them."""
    note_speaker(thread, job.app_user, job.options.get("checkpoint"))
    dropped = []
    if thread.review_status:
        save_thread(thread, review_status="")
    if thread.resting_status == ThreadStatus.INTERRUPTED:
        asked = open_run_questions(thread.pk).select_related("job").defer("job__output")
        take_answers(job, asked)
        for question in (dropped := list(asked.all())):
            close_question(question.job, question, QuestionOutcome.WITHDRAWN)
    if (thread.has_steps_left or thread.is_stale) and not goes_on(job.options):
        # A question is open again after an answer that was cancelled, whose tool may have run.
        is_declined = (
            dropped
            and not any(MAY_HAVE_RUN in str(question.value) for question in dropped)
            and not thread.jobs.filter(started_at__gt=dropped[0].asked_at).exists()
        )
        job.options["follows_turn"] = "declined" if is_declined else "stopped"
