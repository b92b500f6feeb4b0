"""Lays a job's spans out on one time line."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from itertools import pairwise

from django.utils import timezone

from jobs.models import Span, SpanKind
from observability.traces import SpanNode, span_tree

DEEPEST_INDENT = 5
THINNEST_PERCENT = 0.4
# The most that a wait takes of the line, as a share of the work. Else it would leave only slivers.
WAIT_SHARE = 0.15


@dataclass(frozen=True)
class Row:
    span: Span
    depth: int
    left: float
    width: float
    seconds: float
    # With those of the calls inside it.
    tokens: int
    cost_usd: Decimal


def waterfall(spans: list[Span]) -> list[Row]:
    """Parents come before their children."""
    now = timezone.now()
    place = _places(spans, now)

    def rows(node: SpanNode, depth: int) -> Iterator[Row]:
        span, end = node.span, _end(node.span, now)
        inner = [row for child in node.children for row in rows(child, depth + 1)]
        left = min(place[span.started_at], 100 - THINNEST_PERCENT)
        together = [span, *(row.span for row in inner)]
        yield Row(
            span=span,
            depth=min(depth, DEEPEST_INDENT),
            left=round(left, 2),
            width=round(max(place[end] - left, THINNEST_PERCENT), 2),
            seconds=(end - span.started_at).total_seconds(),
            tokens=sum(each.tokens for each in together),
            cost_usd=sum((each.cost_usd or Decimal(0) for each in together), Decimal(0)),
        )
        yield from inner

    return [row for root in span_tree(spans) for row in rows(root, 0)]


def _end(span: Span, now: datetime) -> datetime:
    return max(span.ended_at or now, span.started_at)


def _places(spans: list[Span], now: datetime) -> dict[datetime, float]:
    """Where each start and end lies, from 0 to 100. Long stretches without work are shortened."""
    change: dict[datetime, int] = {}
    for span in spans:
        for moment, step in ((span.started_at, 1), (_end(span, now), -1)):
            change[moment] = change.get(moment, 0) + step * (span.kind != SpanKind.WAIT)
    moments, at_work, stretches = sorted(change), 0, []
    for start, end in pairwise(moments):
        at_work += change[start]
        stretches.append(((end - start).total_seconds(), at_work > 0))
    longest_idle = WAIT_SHARE * sum(seconds for seconds, busy in stretches if busy) or 1
    offsets = [0.0]
    for seconds, busy in stretches:
        offsets.append(offsets[-1] + (seconds if busy else min(seconds, longest_idle)))
    return {at: 100 * each / (offsets[-1] or 1) for at, each in zip(moments, offsets, strict=False)}
