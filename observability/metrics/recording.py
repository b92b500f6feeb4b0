"""Turns the job signals into measurements. Receivers are on every job's path: no queries."""

from contextlib import ExitStack
from typing import Any

from django.db import transaction

from jobs import signals
from jobs.models import Job, Purpose, Question, Span, SpanKind, SpanStatus
from observability.metrics import instruments
from observability.metrics.instruments import Measurement
from observability.metrics.relay import relay

OTHER = "other"
MOST_MODELS = 100
MOST_TOOLS = 200

_models: set[str] = set()
_tools: set[str] = set()


def connect_receivers() -> None:
    signals.run_started.connect(_run_started)
    signals.span_ended.connect(_span_ended)
    signals.question_closed.connect(_question_closed)
    signals.job_finished.connect(_job_finished)
    signals.index_built.connect(_index_built)


def record(*measurements: Measurement) -> None:
    if local := instruments.current():
        local.record(measurements)
    else:
        relay().send(measurements)


def _run_started(*, job: Job, stack: ExitStack, **kwargs: Any) -> None:
    # Never relayed: a process that is killed could not take its jobs off again.
    if job.purpose == Purpose.PRODUCTION and (local := instruments.current()):
        local.jobs_active.add(1, {"graph": job.graph})
        stack.callback(local.jobs_active.add, -1, {"graph": job.graph})


def _span_ended(*, job: Job, span: Span, **kwargs: Any) -> None:
    if job.purpose != Purpose.PRODUCTION:
        return
    labels = {"graph": job.graph, "agent": span.agent}
    if span.is_agent_step:
        record(
            ("agent_calls_total", 1, labels),
            ("agent_errors_total", int(span.status == SpanStatus.ERROR), labels),
            ("agent_duration_seconds", span.duration_seconds or 0, labels),
        )
    elif span.kind == SpanKind.TOOL:
        labels = {"graph": job.graph, "tool": _label(span.name, _tools, MOST_TOOLS)}
        record(
            ("tool_calls_total", 1, labels),
            ("tool_errors_total", int(span.status == SpanStatus.ERROR), labels),
            ("tool_duration_seconds", span.duration_seconds or 0, labels),
        )
    elif span.kind == SpanKind.MODEL and (span.tokens or span.cost_usd):
        labels["model"] = _label(span.model, _models, MOST_MODELS)
        record(
            ("token_usage_total", span.input_tokens, labels | {"token_type": "input"}),
            ("token_usage_total", span.output_tokens, labels | {"token_type": "output"}),
            ("cost_usd_total", float(span.cost_usd or 0), labels),
        )


def _job_finished(*, job: Job, **kwargs: Any) -> None:
    graph = {"graph": job.graph}
    measurements: list[Measurement] = [("job_total", 1, graph | {"status": str(job.status)})]
    if job.started_at:
        measurements.append(("job_duration_seconds", job.run_seconds, graph))
    _record_on_commit(job, *measurements)


def _question_closed(*, job: Job, question: Question, **kwargs: Any) -> None:
    if job.interactive and question.closed_at:
        seconds = max((question.closed_at - question.asked_at).total_seconds(), 0)
        _record_on_commit(job, ("human_wait_seconds", seconds, {"graph": job.graph}))


def _index_built(*, seconds: float, status: str, **kwargs: Any) -> None:
    record(("index_build_duration_seconds", seconds, {"status": str(status)}))


def _record_on_commit(job: Job, *measurements: Measurement) -> None:
    if job.purpose == Purpose.PRODUCTION:
        transaction.on_commit(lambda: record(*measurements), robust=True)


def _label(name: str, known: set[str], most: int) -> str:
    """A job's input may choose a model or name a tool, and a gateway may answer under any name."""
    if len(known) < most:
        known.add(name)
    return (name or "unknown") if name in known else OTHER
