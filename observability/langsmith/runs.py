"""Turns a job's records into LangSmith runs: the job is the root, and each span a run below."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID, uuid5

from django.utils import timezone

from jobs.graphs.chat_models import correlation_tags
from jobs.models import Job, Span, SpanKind, SpanSource, SpanStatus
from jobs.privacy.redaction import redact_text
from jobs.states import JobStatus
from observability.langsmith import privacy
from observability.langsmith.api import Json

SLOW_TAG = "slow"
# In the metadata of every run that is sent from here, and of no other.
RECORD = "agentops_record"
# LangSmith is reported to refuse a run that starts more than a day from now.
OLDEST_START = timedelta(hours=22)

_RUN_TYPES = {SpanKind.MODEL.value: "llm", SpanKind.TOOL.value: "tool"}
_ROLES = {"human": "user", "ai": "assistant"}


@dataclass(frozen=True)
class Place:
    """Where a run stands in its trace."""

    id: UUID
    started_at: datetime
    parent: "Place | None" = None

    def child(self, id: UUID, started_at: datetime) -> "Place":
        # Workers' clocks differ, and no run may start before its parent.
        return Place(id, max(started_at, self.started_at), self)

    @property
    def trace_id(self) -> UUID:
        return self.parent.trace_id if self.parent else self.id

    @property
    def dotted_order(self) -> str:
        own = f"{self.started_at.astimezone(UTC):%Y%m%dT%H%M%S%fZ}{self.id}"
        return f"{self.parent.dotted_order}.{own}" if self.parent else own

    def as_fields(self) -> Json:
        fields = {
            "id": self.id,
            "trace_id": self.trace_id,
            "dotted_order": self.dotted_order,
            "start_time": self.started_at,
        }
        return fields | ({"parent_run_id": self.parent.id} if self.parent else {})


def root_of(job: Job) -> Place:
    return Place(job.pk, job.started_at or job.created_at)


def trace_runs(job: Job, spans: Sequence[Span]) -> list[Json]:
    """A finished job's whole trace, root first. A parent's span must come before its children's."""
    assert job.finished_at is not None
    root, delay = _recent_root(job, job.finished_at)
    places: dict[UUID | None, Place] = {}
    runs = [_root_run(job, root, ended_at=job.finished_at + delay)]
    for span in spans:
        if span.source == SpanSource.LOCAL:
            place = places.get(span.parent_id, root).child(span.pk, span.started_at + delay)
            places[span.pk] = place
            ended_at = (span.ended_at or job.finished_at) + delay
            runs.append(_span_run(job, span, place, ended_at))
    if job.cost_budget_exceeded and not any(span.kind == SpanKind.DECISION for span in spans):
        # No call was refused: the graph stopped by itself, or its last call took it over.
        place = root.child(uuid5(job.pk, "budget stop"), job.finished_at + delay)
        runs.append(_run(job, place, "budget stop", place.started_at, {RECORD: "budget"}))
    return runs


def result_run(job: Job, run_id: UUID) -> tuple[Place, Json]:
    """A copy of a finished job's root alone, under another id."""
    place = Place(run_id, this_hour())
    return place, _root_run(job, place, place.started_at + timedelta(seconds=job.run_seconds))


def review_run(job: Job, root: Place, *, item_id: int, reasons: list[str], at: datetime) -> Json:
    place = root.child(uuid5(job.pk, f"review:{item_id}"), max(at, this_hour() - OLDEST_START))
    metadata = {RECORD: "review", "reasons": reasons}
    return _run(job, place, "sent to review", place.started_at, metadata)


def _recent_root(job: Job, finished_at: datetime) -> tuple[Place, timedelta]:
    """The root, and by how much an old trace is moved so that LangSmith takes it."""
    root, hour = root_of(job), this_hour()
    if root.started_at >= hour - OLDEST_START:
        return root, timedelta(0)
    delay = max(hour - finished_at, timedelta(0))
    return Place(root.id, max(root.started_at + delay, hour - OLDEST_START)), delay


def this_hour() -> datetime:
    """Rounded, so that a retry sends the same times."""
    return timezone.now().replace(minute=0, second=0, microsecond=0)


def _run(job: Job, place: Place, name: str, ended_at: datetime, metadata: Json) -> Json:
    ids = {"job_id": str(job.pk), "graph": job.graph}
    if job.thread_id:  # LangSmith groups runs into a conversation by this.
        ids["thread_id"] = str(job.thread_id)
    return place.as_fields() | {
        "name": redact_text(name),
        "run_type": "chain",
        "end_time": max(ended_at, place.started_at),
        "inputs": {},
        "tags": correlation_tags(job),
        "extra": {"metadata": metadata | ids},
    }


def _root_run(job: Job, place: Place, ended_at: datetime) -> Json:
    given = privacy.metadata(job.metadata | ({"job_tags": job.tags} if job.tags else {}))
    metadata = {
        # LangSmith would take these for the root's own model and usage.
        **{key: value for key, value in given.items() if not key.startswith(("ls_", "usage_"))},
        RECORD: "job",
        "status": job.status,
        **({"release": redact_text(job.release)} if job.release else {}),
        "checkpoint_id": job.checkpoint_id or None,
        "created_at": job.created_at.isoformat(),
        "confidence": job.confidence,
        "cost_budget_exceeded": job.cost_budget_exceeded,
        "replay_of": str(job.replay_of_id) if job.replay_of_id else None,
    }
    run = _run(job, place, job.graph, ended_at, metadata) | {
        "tags": correlation_tags(job) + ([SLOW_TAG] if SLOW_TAG in job.tags else []),
        "inputs": privacy.inputs(job.input),
        "outputs": privacy.outputs(job.output),
    }
    if job.status == JobStatus.FAILED:
        run["error"] = f"{job.error_code}: {privacy.error(job.error_message)}"
    return run


def _span_run(job: Job, span: Span, place: Place, ended_at: datetime) -> Json:
    agent = redact_text(span.agent)
    metadata = privacy.metadata(span.metadata) | {RECORD: span.kind, "status": span.status}
    metadata["agent"] = agent
    tags = correlation_tags(job) + ([f"agent:{agent}"] if agent else []) + privacy.tags(span.tags)
    input, output = span.input, span.output
    if span.kind == SpanKind.MODEL:
        metadata |= _model_metadata(span)
        input, output = _messages(input), _messages(output)
    if span.kind != SpanKind.WAIT:  # A start that had to move takes its end along.
        ended_at = place.started_at + timedelta(seconds=span.duration_seconds or 0)
    run: Json = _run(job, place, span.name, ended_at, metadata) | {
        "run_type": _RUN_TYPES.get(span.kind, "chain"),
        "tags": tags,
        "inputs": privacy.inputs(input),
        "outputs": privacy.outputs(output),
    }
    if offered := privacy.inputs({"tools": span.tools} if span.tools else None).get("tools"):
        tools = [{"type": "function", "function": {"name": name}} for name in offered]
        run["extra"]["invocation_params"] = {"tools": tools}
    if span.first_token_seconds is not None:
        at = place.started_at + timedelta(seconds=span.first_token_seconds)
        run["events"] = [{"name": "new_token", "time": at.isoformat()}]
    if span.status == SpanStatus.ERROR:
        run["error"] = privacy.error(span.error) or "Failed."
    elif span.status == SpanStatus.ABANDONED and job.status == JobStatus.FAILED:
        run["error"] = "It was still running when its worker stopped."
    return run


def _model_metadata(span: Span) -> Json:
    """Usage goes here and not into the outputs, which may be hidden."""
    usage: Json = {
        "input_tokens": span.input_tokens,
        "output_tokens": span.output_tokens,
        "total_tokens": span.tokens,
        "input_token_details": {
            "cache_read": span.cache_read_tokens,
            "cache_creation": span.cache_write_tokens,
        },
    }
    if span.cost_usd is not None:
        usage["total_cost"] = float(span.cost_usd)
    return {
        "ls_provider": redact_text(span.provider),
        "ls_model_name": redact_text(span.model),
        "usage_metadata": usage,
    }


def _messages(content: Any) -> Json | None:
    """In the shape that LangSmith shows as a conversation."""
    if content is None:
        return None
    messages = content if isinstance(content, list) else [content]
    return {"messages": [_with_usual_role(message) for message in messages]}


def _with_usual_role(message: Any) -> Any:
    if isinstance(message, dict) and message.get("role") in _ROLES:
        return message | {"role": _ROLES[message["role"]]}
    return message
