"""Records what was done to a job and its questions."""

from django.utils import timezone

from jobs import signals
from jobs.models import Action, ActionKind, Job, Question, QuestionOutcome
from jobs.services.permissions import Caller, owner_of


def record_action(job: Job, kind: ActionKind, caller: Caller) -> None:
    Action.objects.create(job=job, kind=kind, actor=caller.name)


def asker_of(job: Job) -> Caller:
    """Who asked for the job. For a replay, that need not be its owner."""
    return Caller(job.created_by) if job.created_by else owner_of(job)


def close_question(job: Job, question: Question, outcome: QuestionOutcome) -> None:
    question.outcome, question.closed_at = outcome, timezone.now()
    question.save()
    signals.question_closed.announce(Job, job=job, question=question)
