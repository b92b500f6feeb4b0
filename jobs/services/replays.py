"""New jobs made from earlier ones. They belong to the same owner, and record who asked."""

from decimal import Decimal
from typing import Any
from uuid import UUID, uuid4

from django.db import transaction
from django.db.models import Q, QuerySet

from jobs.costs.caps import check_room_to_go_on
from jobs.errors import Conflict, InvalidInput
from jobs.lib.jsonable import to_jsonable
from jobs.lib.text import clean_text
from jobs.messages import is_one_message, last_question, with_guidance
from jobs.models import ActionKind, Job, Question
from jobs.models.large_values import sparingly
from jobs.services.decisions import check_not_continued
from jobs.services.drafts import carry_on
from jobs.services.history import record_action
from jobs.services.imported import check_ran_here
from jobs.services.lifecycle import lock_job
from jobs.services.limits import budget_for
from jobs.services.permissions import (
    Caller,
    check_control,
)
from jobs.services.reserved_approvals import check_may_branch
from jobs.services.submission import prepare_job, store_job
from jobs.services.threads import duplicate_thread
from jobs.services.turns import goes_on, lock_live_thread, open_run_questions
from jobs.states import ErrorCode, Hold, JobStatus
from jobs.storage.checkpoint_history import (
    copy_checkpoints,
    has_checkpoint,
    latest_checkpoint_id,
    list_checkpoints,
)

# The others say how one request wanted to hear of its run, or where that run began.
_KEPT_OPTIONS = (
    *("user", "assistant_id", "assistant_version", "builder_task", "builder_instructions"),
    "context_changes",
    "stand_ins",
    *("interrupt_before", "interrupt_after", "input_kind"),
)
_STREAMING = ("stream_mode", "stream_subgraphs")
# The jobs that begin a turn: the opposite of `goes_on`.
BRINGS_INPUT = ~Q(options__has_key="input_kind") | Q(options__input_kind="value")
# How far back the start of a turn is looked for.
MOST_RUNS = 100
# A job that goes on gets this many times the budget that was too small.
BUDGET_GROWTH = 2


def replay_job(
    *,
    job_id: UUID,
    caller: Caller,
    checkpoint_id: str = "",
    input: Any = None,
    max_cost_usd: Decimal | None = None,
    guidance: str = "",
    whole_turn: bool = False,
) -> Job:
    """Run it again, from the beginning or from a checkpoint.

    A thread's latest turn is run again as a new branch of it, and an earlier one on a copy.
    With `whole_turn`, a run that answered a question starts again at the user's message.
    """
    if checkpoint_id and input is not None:
        raise InvalidInput(
            "A checkpoint already holds its input: give one or the other.", field="input"
        )
    original = Job.objects.select_related("owner", "thread").get(pk=job_id)
    first = turn_of(original)[0] if whole_turn and not checkpoint_id else original
    job = _replay_of(original, first, caller, input, guidance, at_start=not checkpoint_id)
    if checkpoint_id and not has_checkpoint(original.checkpoint_key, clean_text(checkpoint_id)):
        raise InvalidInput(
            "The job has no such checkpoint; old ones are pruned.", field="checkpoint_id"
        )
    if not job.thread_id and not checkpoint_id and goes_on(job.options):
        raise Conflict("The job went on from the state of a thread that is gone.")
    prepare_job(job, caller=caller, follows=first, max_cost_usd=max_cost_usd)
    with transaction.atomic():
        if job.thread_id:
            _branch(job, original, checkpoint_id, first)
        elif checkpoint_id:
            check_may_branch(caller, original, {"checkpoint_id": checkpoint_id})
            job.checkpoint_id = checkpoint_id
            copy_checkpoints(
                source=original.checkpoint_key, target=job.checkpoint_key, up_to=checkpoint_id
            )
        record_action(original, ActionKind.REPLAYED, caller)
        return store_job(job)


def continue_job(*, job_id: UUID, caller: Caller, max_cost_usd: Decimal | None = None) -> Job:
    """Go on where the budget stopped a job, as a new job. No finished step is paid for again."""
    original = Job.objects.select_related("owner", "thread").get(pk=job_id)
    job = _successor_of(original, caller)
    if original.error_code != ErrorCode.BUDGET_EXCEEDED:
        raise Conflict("Only a job that failed with budget_exceeded can go on. Replay any other.")
    job.replay_of, job.guidance = original, original.guidance
    job.checkpoint_id, job.options["continues"] = original.checkpoint_id, str(job_id)
    larger = BUDGET_GROWTH * original.max_cost_usd
    prepare_job(job, caller=caller, follows=original, max_cost_usd=max_cost_usd, at_least=larger)
    with transaction.atomic():
        check_not_continued(lock_job(job_id), caller)
        check_room_to_go_on(original, job)
        if job.thread_id:
            _check_thread_is_still_there(original)
            if job.options.get("input_kind") == "command":
                # The failed run has stored the rest of its command.
                job.input = {"command": {"resume": job.input["command"].get("resume")}}
                job.options["answers"] = original.options.get("answers", {})
        elif has_checkpoint(original.working_key, original.checkpoint_id):
            copy_checkpoints(source=original.checkpoint_key, target=job.checkpoint_key)
            if original.is_kept_back:
                job.hold = Hold.DRAFTING
                copy_checkpoints(source=original.working_key, target=job.working_key)
        else:
            raise Conflict("The job's checkpoints are gone. Replay it from the beginning.")
        record_action(original, ActionKind.CONTINUED, caller)
        store_job(job)
        if job.hold:
            carry_on(original.draft, job)
        # The step that was stopped may be the one that asked, and needs its answers again.
        answered = list(original.questions.exclude(closed_at=None))
        for question in answered:
            question.pk, question.job, question.asked_at = uuid4(), job, job.created_at
            question.closed_at = job.created_at
        Question.objects.bulk_create(answered)
    return job


def retry_turn(*, job_id: UUID, caller: Caller) -> Job:
    """Take a thread's last turn up where it failed or was stopped. No finished step runs again."""
    stopped = Job.objects.select_related("owner", "thread").get(pk=job_id)
    job = next_run(stopped, caller)
    if not can_be_retried(stopped):
        raise Conflict("Only a turn that failed or was stopped can be retried.")
    job.is_run, job.checkpoint_id = True, stopped.checkpoint_id
    job.options["continues"] = str(job_id)
    if not (stopped.checkpoint_id or goes_on(stopped.options)):  # Its input was never stored.
        job.input, job.replay_of = stopped.input, stopped
        job.options.pop("input_kind")
        job.options |= {k: v for k, v in stopped.options.items() if k == "input_kind"}
    with transaction.atomic():
        check_not_continued(lock_job(job_id), caller)
        _check_thread_is_still_there(stopped)
        if stopped.error_code == ErrorCode.BUDGET_EXCEEDED:
            check_room_to_go_on(stopped, job)
        if job.thread_id and open_run_questions(job.thread_id).exists():
            raise Conflict("The thread waits for an answer.")
        record_action(stopped, ActionKind.CONTINUED, caller)
        return store_job(job)


def can_be_retried(job: Job) -> bool:
    return job.shares_checkpoints and job.status in (JobStatus.FAILED, JobStatus.CANCELLED)


def next_budget(stopped: Job, caller: Caller) -> Decimal:
    """What `continue_job` would give, as far as the limits allow."""
    larger = BUDGET_GROWTH * stopped.max_cost_usd
    return budget_for(stopped.owner, None, graph=stopped.graph, actor=caller.user, at_least=larger)


def rerun_job(
    *, job: Job, caller: Caller, max_cost_usd: Decimal | None = None, **changes: Any
) -> Job:
    """A person's replay: of the whole turn, and with its budget as far as the limits allow."""
    budget = _rerun_budget(job, caller) if max_cost_usd is None else max_cost_usd
    return replay_job(job_id=job.pk, caller=caller, max_cost_usd=budget, whole_turn=True, **changes)


def prepare_rerun(
    *, job: Job, caller: Caller, input: Any, guidance: str, max_cost_usd: Decimal | None
) -> Job:
    """What `rerun_job` would start, checked but not stored."""
    first = turn_of(job)[0]
    budget = _rerun_budget(job, caller) if max_cost_usd is None else max_cost_usd
    rerun = _replay_of(job, first, caller, input, guidance)
    return prepare_job(rerun, caller=caller, follows=first, max_cost_usd=budget)


def _rerun_budget(job: Job, caller: Caller) -> Decimal:
    kept = turn_of(job)[0].max_cost_usd
    return min(kept, budget_for(job.owner, None, graph=job.graph, actor=caller.user, at_least=kept))


def takes_guidance_as_message(job: Job) -> bool:
    """A chat graph does not read guidance from its config, but its model reads its messages."""
    return bool(last_question(job.input)) and not (
        "input_kind" in job.options or is_one_message(job.input)
    )


def turn_of(job: Job) -> list[Job]:
    """The job that brought the user's message, and those that went on from it, up to this one."""
    turn = [job]
    if job.thread_id and goes_on(job.options):
        earlier = Job.objects.filter(thread=job.thread_id, created_at__lt=job.created_at)
        for each in sparingly(earlier, MOST_RUNS).order_by("-created_at")[:MOST_RUNS]:
            turn.insert(0, each)
            if not goes_on(each.options):
                return turn
    return [job]


def later_jobs(job: Job) -> QuerySet[Job]:
    """But for those that were cancelled before they began, and so changed nothing."""
    later = _turns(job).filter(created_at__gt=job.created_at)
    return later.exclude(status=JobStatus.CANCELLED, started_at=None)


def next_run(stopped: Job, caller: Caller, *, command: dict[str, Any] | None = None) -> Job:
    """The unsaved run that goes on where one stopped, at a question or at a breakpoint."""
    job = _successor_of(stopped, caller, is_next_run=True)
    if job.thread_id is None:
        raise Conflict("The job's thread is deleted.")
    job.guidance, job.input = stopped.guidance, {"command": command} if command else {}
    job.options["input_kind"] = "command" if command else "none"
    # Whoever watched the first half of the turn is waiting for the second.
    job.options |= {name: stopped.options[name] for name in _STREAMING if name in stopped.options}
    return prepare_job(job, caller=caller, follows=stopped, at_least=stopped.max_cost_usd)


def _replay_of(
    original: Job, first: Job, caller: Caller, input: Any, guidance: str, *, at_start: bool = True
) -> Job:
    job = _successor_of(first, caller)
    job.replay_of, job.guidance = original, clean_text(guidance)
    if input is not None:
        job.input = to_jsonable(input)
        if job.options.get("input_kind") == "none" or not _has_shape_of(job.input, first):
            job.options.pop("input_kind", None)
    if job.guidance and at_start and takes_guidance_as_message(job):
        job.input = with_guidance(job.input, job.guidance, key=str(job.pk))
    return job


def _successor_of(original: Job, caller: Caller, *, is_next_run: bool = False) -> Job:
    """An unsaved job like the original, on its thread if that is still there."""
    check_control(caller, original)
    if not is_next_run:  # A thread that waited on another server goes on here.
        check_ran_here(original)
    thread = original.thread
    if thread and (thread.deleted_at or original.left_thread):
        thread = None
    return Job(
        thread=thread,
        is_run=original.is_run and thread is not None,
        graph=original.graph,
        input=original.input,
        answer_timeout_seconds=original.answer_timeout_seconds,
        default_answer=original.default_answer,
        context=original.context,
        config=original.config,
        options={
            name: original.options[name] for name in _KEPT_OPTIONS if name in original.options
        },
        tags=original.tags,
        metadata=original.metadata,
        purpose=original.purpose,
        interactive=original.interactive,
        model=original.model,
    )


def _has_shape_of(input: Any, original: Job) -> bool:
    """An edited `{"command": ...}` is still a command."""
    return isinstance(input, dict) and list(input) == [original.options.get("input_kind")]


def _turns(job: Job) -> QuerySet[Job]:
    return Job.objects.filter(thread=job.thread_id, left_thread=False)


def _check_thread_is_still_there(original: Job) -> None:
    assert original.thread_id
    lock_live_thread(original.thread_id)
    has_moved = original.checkpoint_id not in ("", latest_checkpoint_id(original.working_key))
    if has_moved or later_jobs(original).exists():
        raise Conflict("The thread has gone on since. Replay the job instead.")


def _branch(job: Job, original: Job, checkpoint_id: str, first: Job) -> None:
    assert original.thread_id
    thread = lock_live_thread(original.thread_id)
    if checkpoint_id:
        job.options["input_kind"] = "none"
    if start := checkpoint_id or starting_checkpoint(first):
        job.options["checkpoint"] = {"checkpoint_id": start}
    if later_jobs(original).exists():
        job.thread = duplicate_thread(thread, with_state=bool(start))


def starting_checkpoint(job: Job) -> str:
    """The thread as the job found it. Empty if the thread was new and the job never began."""
    if own := list_checkpoints(job):
        parent = own[0].parent_checkpoint_id
        if parent and has_checkpoint(job.checkpoint_key, parent):
            return parent
        if not parent:
            return own[0].checkpoint_id
    elif not job.checkpoint_id:
        earlier = _turns(job).filter(created_at__lt=job.created_at).exclude(checkpoint_id="")
        last = earlier.order_by("-created_at").values_list("checkpoint_id", flat=True).first()
        if not last or has_checkpoint(job.checkpoint_key, last):
            return last or ""
    raise Conflict("The thread no longer has the state that this job began with.")
