"""A graph asks, and a person, a default or the deadline answers."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import islice
from typing import Any
from uuid import UUID

from django.db import transaction
from django.utils import timezone
from jsonschema import Draft202012Validator
from jsonschema.exceptions import best_match

from jobs import signals
from jobs.errors import Conflict, Forbidden, InvalidInput
from jobs.graphs.registry import spec_or_default
from jobs.lib.jsonable import to_jsonable
from jobs.lib.text import clip_text
from jobs.messages.approvals import EDIT, approval_in
from jobs.models import (
    ActionKind,
    Event,
    EventKind,
    Job,
    Question,
    QuestionOutcome,
    RequestedAction,
)
from jobs.services.decisions import RequestKey, answers_given, check_is_open, is_resume_map
from jobs.services.history import close_question, record_action
from jobs.services.lifecycle import fail, finish, lock_job, requeue, transition
from jobs.services.permissions import (
    Caller,
    check_control,
    owner_of,
)
from jobs.services.replays import next_run
from jobs.services.reserved_approvals import check_may_answer
from jobs.services.state_size import admit_answer
from jobs.services.submission import store_job
from jobs.services.turns import lock_thread
from jobs.states import ErrorCode, JobStatus

# A graph that asks until it likes the answer would otherwise never end.
MOST_DEFAULT_ANSWERS = 50
# A long list may have a fault in each item, and only one is named.
_ERRORS_COMPARED = 100


def ask_questions(job: Job, questions: Sequence[Question], **changes: Any) -> None:
    """Make a running job, whose row the caller holds, wait for these unsaved questions."""
    if job.requested_action == RequestedAction.CANCEL:
        finish(job, JobStatus.CANCELLED, **changes)
        return
    _store_questions(job, questions, timezone.now() + timedelta(seconds=job.answer_timeout_seconds))
    transition(job, to=JobStatus.WAITING, **changes)
    if not job.interactive:
        give_up_waiting(job)
    elif not job.private_to:
        signals.job_waiting.announce(Job, job=job, questions=questions)


def end_with_questions(job: Job, questions: Sequence[Question], **changes: Any) -> None:
    """A run ends at its questions, which have no deadline. Their answer is a new run."""
    if job.requested_action != RequestedAction.CANCEL and job.shares_checkpoints:
        _store_questions(job, questions, deadline=None)
    finish(job, JobStatus.COMPLETED, **changes)


def ask_again(job: Job, questions: Sequence[Question], **changes: Any) -> None:
    kept = ("interrupt_id", "agent", "value", "answer_schema")
    again = [Question(**{name: getattr(q, name) for name in kept}) for q in questions]
    ask_questions(job, again, **changes)


@transaction.atomic
def answer_question(
    *,
    job_id: UUID,
    answer: Any,
    caller: Caller,
    question_id: UUID | None = None,
    key: RequestKey | None = None,
    deliver: bool = True,
) -> Job:
    """Store the answer. Once no question is open, return the job that goes on."""
    job = lock_job(job_id)
    check_control(caller, job)
    if key and not key.use_on(job):
        return job
    thread = job.thread_id and lock_thread(job.thread_id)  # A run may be answering it too.
    question = _choose_question(job, question_id)
    check_is_open(question, field="question_id" if question_id else None)
    question.answer = fitting_answer(question, to_jsonable(answer))
    check_may_answer(caller, job.graph, question, question.answer)
    if thread:
        admit_answer(thread, job, question.answer)
    question.answered_by = caller.user
    close_question(job, question, QuestionOutcome.ANSWERED)
    record_action(job, ActionKind.ANSWERED, caller)
    if job.open_questions:
        return job
    if job.is_run:
        return _start_answering_run(job, caller, deliver=deliver)
    requeue(job, deliver=deliver)
    return job


def fitting_answer(question: Question, answer: Any) -> Any:
    """The answer as the graph takes it: for a tool approval, a bare "approve" is spelled out."""
    if approval := approval_in(question.value, question.answer_schema):
        answer = approval.spelled_out(answer)
    _check_answer(question, answer, field="answer")
    return answer


def check_resume(thread_id: UUID, resume: Any) -> None:
    """Refuse a `command.resume` that an open question of the thread could not go on with."""
    questions = list(Question.objects.filter(job__thread=thread_id, closed_at=None))
    by_id = resume if isinstance(resume, dict) else {}
    for question in questions:
        if question.interrupt_id in by_id:
            _check_answer(question, by_id[question.interrupt_id], field="command.resume")
        elif len(questions) == 1 and not is_resume_map(resume):
            _check_answer(question, resume, field="command.resume")


def give_up_waiting(job: Job, *, deliver: bool = True) -> None:
    """Go on with the default answer, or fail without one. The caller holds the job's row."""
    answer = _default_answer(job)
    if job.questions.filter(outcome=QuestionOutcome.TIMED_OUT).count() >= MOST_DEFAULT_ANSWERS:
        answer = None
    for question in job.open_questions:
        approval = approval_in(question.value, question.answer_schema)
        question.answer = approval.spelled_out(answer) if approval else answer
        close_question(job, question, QuestionOutcome.TIMED_OUT)
    if answer is not None:
        requeue(job, deliver=deliver)
    elif job.interactive:
        message = f"Nobody answered within {job.answer_timeout_seconds} seconds."
        fail(job, ErrorCode.ANSWER_TIMEOUT, message)
    else:
        message = "The graph asked a question, and this job may not wait for a person."
        fail(job, ErrorCode.ANSWER_TIMEOUT, message)


def _default_answer(job: Job) -> Any:
    if job.default_answer is None:
        return spec_or_default(job.graph).timeout_answer
    try:
        for question in job.open_questions:
            check_may_answer(owner_of(job), job.graph, question, job.default_answer)
    except Forbidden:  # The tool was reserved for reviewers after the job was submitted.
        return None
    return job.default_answer


def _check_answer(question: Question, answer: Any, *, field: str) -> None:
    try:
        if approval := approval_in(question.value, question.answer_schema):
            for call, decision in zip(approval.calls, approval.decisions_in(answer), strict=True):
                if decision.type == EDIT:
                    _check_schema(call.args_schema, decision.args)
        _check_schema(question.answer_schema, answer)
    except InvalidInput as error:
        cause = clip_text(error.message, 300)
        raise InvalidInput(f"The answer does not fit the question: {cause}", field=field) from None


def _check_schema(schema: Any, value: Any) -> None:
    errors = Draft202012Validator(schema).iter_errors(value) if schema else ()
    if error := best_match(islice(errors, _ERRORS_COMPARED)):
        place = ".".join(map(str, error.absolute_path))
        message = error.message
        if isinstance(error.instance, dict | list):  # It would be quoted in Python's notation.
            message = message.replace(repr(error.instance), "it")
        raise InvalidInput(f"{message} (at {place})" if place else message)


def _store_questions(job: Job, questions: Sequence[Question], deadline: datetime | None) -> None:
    for question in questions:
        question.job, question.deadline = job, deadline
        question.save()
        data = {"id": question.id, "value": question.value, "deadline": deadline}
        Event.objects.create(job=job, kind=EventKind.QUESTION, data=to_jsonable(data))


def _start_answering_run(asked: Job, caller: Caller, *, deliver: bool) -> Job:
    answers = answers_given(asked.questions.all())
    job = next_run(asked, caller, command={"resume": answers})
    job.options["answers"] = answers
    return store_job(job, deliver=deliver)


def _choose_question(job: Job, question_id: UUID | None) -> Question:
    """With no id it is the open one, or else the one that was closed last."""
    if job.is_under_review:
        raise Conflict("The job waits for a review, and not for an answer.")
    if question_id:
        if (question := job.questions.filter(pk=question_id).first()) is None:
            raise InvalidInput("The job has no such question.", field="question_id")
        return question
    if len(questions := job.open_questions) > 1:
        ids = ", ".join(str(question.id) for question in questions)
        raise InvalidInput(f"Several questions are open; name one: {ids}.", field="question_id")
    if question := next(iter(questions), None) or job.questions.order_by("closed_at").last():
        return question
    raise Conflict(f"The job is {job.status}; only a waiting job takes an answer.")
