from jobs.models.event import Event, EventKind
from jobs.models.job import Job, Lane, Purpose, RequestedAction, ReviewStatus
from jobs.models.question import Question, QuestionOutcome
from jobs.models.span import Span, SpanKind, SpanSource, SpanStatus
from jobs.models.spending_limit import SpendingLimit
from jobs.models.worker import Worker

__all__ = [
    "Event",
    "EventKind",
    "Job",
    "Lane",
    "Purpose",
    "Question",
    "QuestionOutcome",
    "RequestedAction",
    "ReviewStatus",
    "Span",
    "SpanKind",
    "SpanSource",
    "SpanStatus",
    "SpendingLimit",
    "Worker",
]
