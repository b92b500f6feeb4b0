"""Jobs take turns on a thread: one is at work, and the others are held back.

Whoever needs both locks takes the job's before the thread's.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Any
from uuid import UUID

from django.db import transaction
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.utils import timezone

from jobs.errors import Conflict, NotFound
from jobs.lib.jsonable import to_jsonable
from jobs.lib.prepared import prepared
from jobs.lib.sweeping import sweep
from jobs.models import (
    ActionKind,
    Job,
    MultitaskStrategy,
    Question,
    QuestionOutcome,
    Thread,
    ThreadStatus,
)
from jobs.services.history import asker_of, close_question, record_action
from jobs.states import ACTIVE_STATUSES, JobStatus
from jobs.storage.checkpoint_history import roll_back_checkpoints, stopped_at_question
from jobs.storage.pieces import sweep_soon
from jobs.storage.queue import choose_lane, enqueue_job
from jobs.storage.streams import announce

if TYPE_CHECKING:
    from langgraph.types import StateSnapshot

BATCH_SIZE = 500
_AT_WORK = ~Q(lane="")
WAITS_FOR_A_PERSON = Q(_AT_WORK, is_run=False, status__in=(JobStatus.WAITING, JobStatus.PAUSED))


@dataclass(frozen=True)
class StateCopy:
    """What a thread's row shows of its latest checkpoint."""

    values: Any
    interrupts: dict[str, list[dict[str, Any]]]
    is_stopped: bool
    checkpoint_id: str

    @classmethod
    def of(cls, values: Any, stop: "StateSnapshot | None", checkpoint_id: str) -> "StateCopy":
        interrupts = {
            task.id: [
                {name: value for name, value in each.items() if name == "value" or value}
                for each in to_jsonable(task.interrupts)
            ]
            for task in (stop.tasks if stop else ())
            if task.interrupts
        }
        is_stopped = bool(interrupts or (stop and stop.next))
        return cls(to_jsonable(values), interrupts, is_stopped, checkpoint_id)

    def as_fields(self) -> dict[str, Any]:
        return {
            "values": self.values,
            "interrupts": self.interrupts,
            "checkpoint_id": self.checkpoint_id,
            "is_stale": False,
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
    """Any change counts as a use, which puts its expiry off."""
    changes["updated_at"] = timezone.now()
    for name, value in changes.items():
        setattr(thread, name, value)
    thread.renew_expiry()
    thread.save(update_fields=[*changes, "expires_at"])


def goes_on(options: Mapping[str, Any]) -> bool:
    """Whether a job with these options carries a turn on, and brings no input of its own."""
    return options.get("input_kind") in ("command", "none")


def join_thread(job: Job, stamp: dict[str, str]) -> None:
    """Make a place for a new job, which the caller then stores in the same transaction."""
    assert job.thread_id
    thread = lock_live_thread(job.thread_id)
    if thread.is_temporary != bool(job.options.get("is_stateless")):
        raise Conflict("The thread belongs to a stateless run, and takes no other.")
    job.thread_metadata = {k: v for k, v in thread.metadata.items() if k not in stamp}
    is_busy = thread.status != ThreadStatus.IDLE and bool(_places(thread.pk))
    if is_busy and job.options.get("multitask_strategy") == MultitaskStrategy.REJECT:
        raise Conflict("The thread is busy with another run.", field="multitask_strategy")
    ahead = _AT_WORK | _is_due(timezone.now())
    if job.start_after or (is_busy and unfinished_jobs(thread.pk).filter(ahead).exists()):
        job.lane = ""
        may_answer = goes_on(job.options) and not job.start_after
        if may_answer and unfinished_jobs(thread.pk).filter(WAITS_FOR_A_PERSON).exists():
            # It answers that job, and so takes its place, ahead of any that is queued.
            job.options["takes_over"] = True
    else:
        _close_earlier_questions(thread, job)
    status = thread.status if is_busy and job.is_held else ThreadStatus.BUSY
    save_thread(
        thread, status=status, graph=job.graph, config=job.config, metadata=thread.metadata | stamp
    )


def follow_job(job: Job, state: StateCopy | None) -> None:
    """Bring the thread in line with its job's new status. The caller holds the job's row."""
    assert job.thread_id
    thread = lock_thread(job.thread_id)
    changes = state.as_fields() | {"resting_status": state.status} if state else {}
    thread.resting_status = changes.get("resting_status", thread.resting_status)
    if job.started_at and job.status in (JobStatus.FAILED, JobStatus.CANCELLED):
        failed = job.status == JobStatus.FAILED
        changes["is_stale"] = True
        changes["resting_status"] = ThreadStatus.ERROR if failed else status_at_rest(thread.pk)
    elif job.status == JobStatus.CANCELLED:
        _reopen_questions(job)
    if job.is_final and thread.is_temporary:
        changes["deleted_at"] = timezone.now()
    _pass_turn(thread, **changes)
    transaction.on_commit(partial(announce, job))


def undo_turn(job: Job) -> None:
    """Take its checkpoints and its questions out of its thread, whose row the caller holds."""
    assert job.thread_id
    roll_back_checkpoints(job)
    sweep_soon([job.thread_id])
    for question in open_run_questions(job.thread_id).filter(job=job):
        close_question(job, question, QuestionOutcome.WITHDRAWN)
    _reopen_questions(job)


def _reopen_questions(job: Job) -> None:
    """Those that its turn closed, if it has left the thread where they were asked."""
    others = Job.objects.filter(thread=job.thread_id, left_thread=False, started_at__isnull=False)
    last = (
        others.exclude(pk=job.pk)
        .order_by("-queued_at")
        .only("thread", "options", "queued_at")
        .first()
    )
    if job.lane and last and last.queued_at < job.queued_at and stopped_at_question(last):
        asked = last.questions.filter(deadline=None)
        asked.update(closed_at=None, outcome="", answer=None, answered_by=None)


def status_at_rest(thread_id: UUID) -> ThreadStatus:
    is_asking = open_run_questions(thread_id).exists()
    return ThreadStatus.INTERRUPTED if is_asking else ThreadStatus.IDLE


def release_held_jobs() -> None:
    """Start delayed runs, and any job that was passed over while its row was locked."""
    thread_ids = set(_threads_to_pass_on(timezone.now()))
    sweep(thread_ids, lambda thread_id: _pass_turn(lock_thread(thread_id)), noun="thread")


@prepared
def _threads_to_pass_on(now: datetime) -> QuerySet[Job, Any]:
    at_work = Job.objects.filter(_AT_WORK, thread=OuterRef("thread"), status__in=ACTIVE_STATUSES)
    due = Job.objects.filter(_is_due(now), ~Exists(at_work))
    return due.values_list("thread", flat=True)[:BATCH_SIZE]


@prepared
def _places(thread_id: UUID) -> QuerySet[Job, tuple[str, str]]:
    return unfinished_jobs(thread_id).values_list("lane", "status")


def _is_due(now: datetime) -> Q:
    return Q(Q(start_after=None) | Q(start_after__lte=now), lane="", status=JobStatus.QUEUED)


def _pass_turn(thread: Thread, **changes: Any) -> None:
    places = _places(thread.pk)
    at_work = next((status for lane, status in places if lane), None)
    if places and not at_work:
        due = unfinished_jobs(thread.pk).filter(is_due := _is_due(timezone.now()))
        # Those that lack the key sort last.
        oldest = due.order_by("options__takes_over", "created_at").values("pk")[:1]
        # Waiting for its row could deadlock with whoever holds it, and needs the thread next.
        rows = Job.objects.select_for_update(no_key=True, skip_locked=True)
        if job := rows.filter(is_due, pk__in=oldest).first():
            job.lane, job.queued_at = choose_lane(job), timezone.now()
            job.save(update_fields=["lane", "queued_at"])
            _close_earlier_questions(thread, job)
            transaction.on_commit(partial(enqueue_job, job))
    if at_work in (JobStatus.WAITING, JobStatus.PAUSED):
        status: str = ThreadStatus.INTERRUPTED
    else:
        status = (
            ThreadStatus.BUSY if places else changes.get("resting_status", thread.resting_status)
        )
    save_thread(thread, status=status, **changes)


def open_run_questions(thread_id: UUID) -> QuerySet[Question]:
    return Question.objects.filter(job__thread=thread_id, closed_at=None, deadline=None)


def _close_earlier_questions(thread: Thread, job: Job) -> None:
    """The job that has the turn answers the questions that a run left open, or drops them."""
    if thread.resting_status != ThreadStatus.INTERRUPTED:
        return
    is_command = job.options.get("input_kind") == "command"
    resume = job.input["command"].get("resume") if is_command else None
    questions = list(open_run_questions(thread.pk).select_related("job").defer("job__output"))
    is_by_id = isinstance(resume, dict) and any(q.interrupt_id in resume for q in questions)
    for question in questions:
        question.answer = resume.get(question.interrupt_id) if resume and is_by_id else resume
        is_answered = question.answer is not None
        question.answered_by = (job.created_by or job.owner) if is_answered else None
        outcome = QuestionOutcome.ANSWERED if is_answered else QuestionOutcome.WITHDRAWN
        close_question(question.job, question, outcome)
        if is_answered:
            record_action(question.job, ActionKind.ANSWERED, asker_of(job))
