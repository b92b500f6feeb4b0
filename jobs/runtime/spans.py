"""What goes into a span: its name, its content, and how it ended."""

import asyncio
from typing import Any

from django.conf import settings
from django.utils import timezone
from langchain_core.utils.uuid import uuid7
from langgraph.errors import GraphBubbleUp, ParentCommand

from jobs.errors import BudgetExceeded
from jobs.lib.jsonable import to_jsonable, with_gap
from jobs.lib.text import clip_text
from jobs.models import Job, Span, SpanKind, SpanStatus
from jobs.privacy.errors import describe_error
from jobs.privacy.redaction import mask_text, redact, without_held_secrets

LONGEST_NAME = 200
# The agent of a call that no node can be found for.
NO_AGENT = "(graph)"
STOPS = (GraphBubbleUp, asyncio.CancelledError, GeneratorExit)


class Refusal(BudgetExceeded, GraphBubbleUp):
    """LangGraph retries no such error, and lets the other branches' paid calls end first."""


def new_span(job: Job, kind: SpanKind, name: str, parent: Span | None, input: Any) -> Span:
    own_agent = span_name(name) if kind == SpanKind.STEP else NO_AGENT
    return Span(
        id=uuid7(),
        job_id=job.pk,
        parent_id=parent.pk if parent else None,
        kind=kind,
        name=span_name(name),
        agent=parent.agent if parent else own_agent,
        started_at=timezone.now(),
        input=span_content(input),
    )


def close_span(span: Span, output: Any, error: BaseException | str = "") -> None:
    span.ended_at, span.status = timezone.now(), SpanStatus.OK
    if isinstance(error, ParentCommand):
        output = error.args[0]
    elif isinstance(error, STOPS) and not isinstance(error, Refusal):
        span.status = SpanStatus.INTERRUPTED
    elif isinstance(error, BaseException) or error:
        span.status = SpanStatus.ERROR
        span.error = span_content(
            mask_text(error) if isinstance(error, str) else describe_error(error)
        )
    span.output = span_content(output)


def span_content(value: Any) -> Any:
    return _masked(
        to_jsonable(
            value, max_chars=settings.AGENTOPS_TRACE_CONTENT_CHARS, mask=_masked, steady=True
        )
    )


def _masked(content: Any) -> Any:
    return redact(content) if settings.AGENTOPS_REDACT_TRACES else without_held_secrets(content)


def newest_messages(prompt: Any) -> Any:
    """A prompt that is too long to keep loses its middle: the call answers its last messages."""
    room = settings.AGENTOPS_TRACE_CONTENT_CHARS
    if not isinstance(prompt, list) or len(prompt) < 2:
        return prompt
    first = to_jsonable(prompt[0], max_chars=room // 2, mask=_masked)
    # With space for the note, and for what storing adds to each message.
    room -= len(repr(first)) + 100
    kept: list[Any] = []
    for message in reversed(prompt[1:]):
        room -= len(repr(message)) + 20
        if room < 0 and kept:
            return with_gap(first, len(prompt) - 1 - len(kept), kept[::-1])
        kept.append(message)
    fits_whole = len(repr(prompt[0])) <= room + len(repr(first))
    return prompt if fits_whole else [first, *prompt[1:]]


def span_name(name: object) -> str:
    return clip_text(str(name), LONGEST_NAME)
