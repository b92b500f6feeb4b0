"""A job's spans in order, and as a tree. Waits for a person are read from its questions."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from jobs.graphs.registry import is_agent_graph
from jobs.models import Job, Question, QuestionOutcome, Span, SpanKind, SpanStatus
from jobs.models.large_values import sparingly
from jobs.services.drafts import ERROR_KEPT_BACK, may_see_draft
from jobs.services.permissions import AnyUser, is_reviewer

# Only a guess, by which the room for their JSON is shared out.
MANY_SPANS = 1000


@dataclass
class SpanNode:
    span: Span
    children: list["SpanNode"] = field(default_factory=list)


def job_spans(job: Job, *, contents: bool = True) -> list[Span]:
    """Oldest first, so that a parent comes before its children."""
    stored = job.spans.all() if contents else job.spans.defer("input", "output")
    return _in_order(job, stored)


def _in_order(job: Job, stored: Iterable[Span]) -> list[Span]:
    # A run ends at its question, so the wait is no part of it.
    waits = [] if job.is_run else map(_wait_span, job.questions.all())
    spans = [*stored, *waits]
    return sorted(spans, key=lambda span: (span.started_at, span.pk))


def spans_shown_to(user: AnyUser, job: Job) -> list[Span]:
    """Of a draft, its owner sees what ran and what that cost, but not what was said."""
    if may_see_draft(user, job):
        spans = _in_order(job, sparingly(job.spans.all(), MANY_SPANS))
        if is_agent_graph(job.graph) and not is_reviewer(user):
            for span in spans:
                if span.kind == SpanKind.MODEL:
                    span.input = None  # It begins with the agent's instructions.
        return spans
    spans = job_spans(job, contents=False)
    for span in spans:
        if span.kind != SpanKind.WAIT:
            span.input = span.output = span.tags = span.metadata = None
            span.error = span.error and ERROR_KEPT_BACK
    return spans


def span_tree(spans: list[Span]) -> list[SpanNode]:
    """The top-level spans. One whose parent is missing is shown among them."""
    nodes = {span.pk: SpanNode(span) for span in spans}
    roots: list[SpanNode] = []
    for node in nodes.values():
        parent = nodes.get(node.span.parent_id) if node.span.parent_id else None
        (parent.children if parent else roots).append(node)
    return roots


def _wait_span(question: Question) -> Span:
    statuses = {"": SpanStatus.RUNNING, QuestionOutcome.ANSWERED: SpanStatus.OK}
    return Span(
        id=question.pk,
        job_id=question.job_id,
        kind=SpanKind.WAIT,
        name="waiting for an answer",
        agent=question.agent,
        status=statuses.get(question.outcome, SpanStatus.INTERRUPTED),
        started_at=question.asked_at,
        ended_at=question.closed_at,
        input=question.value,
        output=question.answer,
    )
