"""Turns the runs that LangSmith has under a job's id into the records that the job lacks."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any
from uuid import UUID

from jobs.costs.prices import PRECISION, PriceList
from jobs.models import Job, Span, SpanKind, SpanSource, SpanStatus
from jobs.runtime.spans import span_name
from observability.langsmith.api import Json
from observability.langsmith.runs import RECORD

# No inputs or outputs: only figures are taken in.
FIELDS = (
    *("id", "name", "run_type", "status", "start_time", "end_time", "dotted_order", "metadata"),
    *("prompt_tokens", "completion_tokens", "prompt_token_details", "total_cost"),
)
ELSEWHERE = "(another service)"
# Waits are read from a job's questions, and so have no stored span.
_STORED_KINDS = set(SpanKind.values) - {SpanKind.WAIT}


def missing_spans(job: Job, runs: Sequence[Json], known: Mapping[UUID, Span]) -> list[Span]:
    """Other services' calls, and those of our own runs whose records are gone."""
    spans, added = dict(known), []
    spenders = [run for run in runs if _has_usage(run)]
    # A parent's figures are the sum of its children's, even where it is a model call itself.
    roll_ups = {ancestor for run in spenders for ancestor in _ancestors(run)}
    for run in sorted(runs, key=lambda run: len(_ancestors(run))):
        run_id, kind = UUID(run["id"]), run["metadata"].get(RECORD)
        if run_id in spans:
            continue
        if kind is None:
            is_call = _has_usage(run) or run["run_type"] == "llm"
            kind = SpanKind.MODEL if is_call and run_id not in roll_ups else None
        if kind in _STORED_KINDS:
            parent = next(
                (spans[each] for each in reversed(_ancestors(run)) if each in spans), None
            )
            spans[run_id] = _span(job, run, kind, parent)
            added.append(spans[run_id])
    return added


def _span(job: Job, run: Json, kind: str, parent: Span | None) -> Span:
    metadata = run["metadata"]
    status = SpanStatus.ERROR if run["status"] == "error" else SpanStatus.OK
    if RECORD in metadata and metadata.get("status") in SpanStatus.values:
        status = metadata["status"]
    span = Span(
        id=UUID(run["id"]),
        job=job,
        parent_id=parent.pk if parent else None,
        kind=kind,
        name=_name(run.get("name")),
        agent=parent.agent if parent else _name(metadata.get("agent")) or ELSEWHERE,
        source=SpanSource.LANGSMITH,
        status=status,
        started_at=run["start_time"],
        ended_at=run["end_time"] or run["start_time"],
    )
    if kind == SpanKind.MODEL:
        _add_usage(span, run)
    return span


def _add_usage(span: Span, run: Json) -> None:
    metadata, details = run["metadata"], run.get("prompt_token_details") or {}
    details = details.get("raw", details) or {}
    span.provider, span.model = (
        _name(metadata.get("ls_provider")),
        _name(metadata.get("ls_model_name")),
    )
    span.input_tokens = run.get("prompt_tokens") or 0
    span.output_tokens = run.get("completion_tokens") or 0
    span.cache_read_tokens = details.get("cache_read") or 0
    span.cache_write_tokens = details.get("cache_creation") or 0
    # LangSmith may show a zero where it knows no price.
    span.cost_usd = _cost(run) or PriceList.load().cost_of_span(span)
    if span.cost_usd is None and (metadata.get("usage_metadata") or {}).get("total_cost") == 0:
        span.cost_usd = Decimal(0)


def _ancestors(run: Json) -> list[UUID]:
    """From the root down."""
    return [UUID(step[-36:]) for step in (run.get("dotted_order") or "").split(".")[:-1]]


def _has_usage(run: Json) -> bool:
    return bool(run.get("prompt_tokens") or run.get("completion_tokens") or _cost(run))


def _cost(run: Json) -> Decimal:
    return max(Decimal(str(run.get("total_cost") or 0)), Decimal(0)).quantize(PRECISION)


def _name(value: Any) -> str:
    return span_name(value or "")
