"""A job and its spans, in the words of OpenTelemetry's GenAI conventions."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django.conf import settings
from opentelemetry import trace

from jobs.lib.jsonable import to_jsonable
from jobs.models import Job, Span, SpanKind, SpanStatus
from jobs.privacy.redaction import redact
from jobs.states import JobStatus

ROLES = {"human": "user", "ai": "assistant"}


@dataclass(frozen=True)
class Description:
    name: str
    attributes: dict[str, Any]
    # None unless it failed. The words are content: an error often quotes its input.
    error: str | None
    kind: trace.SpanKind = trace.SpanKind.INTERNAL


def describe_job(job: Job) -> Description:
    attributes = _of_job(job) | {
        "gen_ai.operation.name": "invoke_workflow",
        # Versions of the conventions differ on which of the two names a workflow.
        "gen_ai.workflow.name": job.graph,
        "gen_ai.agent.name": job.graph,
        "agentops.status": str(job.status),
        "agentops.cost_usd": float(job.running_cost_usd),
        "agentops.run_seconds": job.run_seconds,
    }
    if job.release:
        attributes["agentops.release"] = job.release
    attributes |= _content({"agentops.input": job.input, "agentops.output": job.output})
    error = None
    if job.status == JobStatus.FAILED:
        attributes["error.type"], error = str(job.error_code), _error(job.error_message)
    return Description(f"invoke_workflow {job.graph}", attributes, error)


def describe_span(job: Job, span: Span) -> Description:
    attributes = _of_job(job) | {"gen_ai.agent.name": span.agent}
    operation, kind = "", trace.SpanKind.INTERNAL
    if span.kind == SpanKind.MODEL:
        operation, kind = "chat", trace.SpanKind.CLIENT
        attributes |= _of_call(span)
    elif span.kind == SpanKind.TOOL:
        operation = "execute_tool"
        attributes["gen_ai.tool.name"] = span.name
        attributes |= _content(
            {"gen_ai.tool.call.arguments": span.input, "gen_ai.tool.call.result": span.output}
        )
    else:
        operation = "invoke_agent" if span.is_agent_step else ""
        attributes |= _content({"agentops.input": span.input, "agentops.output": span.output})
    if operation:
        attributes["gen_ai.operation.name"] = operation
    attributes["agentops.status"] = str(span.status)
    attributes |= _content({"agentops.metadata": span.metadata})
    if span.tags and settings.AGENTOPS_OTLP_CONTENT:
        attributes["agentops.tags"] = redact(span.tags)
    error = None
    if span.status == SpanStatus.ERROR:
        attributes["error.type"], error = "_OTHER", _error(span.error)
    name = span.name
    if span.kind == SpanKind.MODEL and span.model and span.model != name:
        # The conventions name a call's span after its model.
        attributes["agentops.run_name"], name = name, span.model
    return Description(f"{operation} {name}".strip(), attributes, error, kind)


def _of_job(job: Job) -> dict[str, Any]:
    return {"gen_ai.conversation.id": str(job.thread_id or job.pk), "agentops.graph": job.graph}


def _of_call(span: Span) -> dict[str, Any]:
    attributes: dict[str, Any] = {
        "gen_ai.provider.name": span.provider or "unknown",
        # The record keeps one name: of the model that answered, or else of the one asked for.
        "gen_ai.request.model": span.model,
    }
    if span.status == SpanStatus.OK:
        attributes["gen_ai.response.model"] = span.model
    if span.tokens:
        attributes |= {
            "gen_ai.usage.input_tokens": span.input_tokens,
            "gen_ai.usage.output_tokens": span.output_tokens,
            "gen_ai.usage.cache_read.input_tokens": span.cache_read_tokens,
            "gen_ai.usage.cache_creation.input_tokens": span.cache_write_tokens,
        }
    if span.cost_usd is not None:
        attributes["agentops.cost_usd"] = float(span.cost_usd)
    if span.first_token_seconds is not None:
        attributes["gen_ai.response.time_to_first_chunk"] = span.first_token_seconds
    tools = span.tools and [{"type": "function", "name": name} for name in span.tools]
    return (
        attributes
        | _content({"gen_ai.tool.definitions": tools})
        | _content({"gen_ai.input.messages": span.input}, _prompt)
        | _content({"gen_ai.output.messages": span.output}, _reply)
    )


def _prompt(messages: Any, role: str = "user") -> list[dict[str, Any]]:
    result = []
    for message in messages if isinstance(messages, list) else [messages]:
        fields = message if isinstance(message, dict) else {"content": message}
        parts: list[dict[str, Any]] = []
        if content := fields.get("content"):
            text = content if isinstance(content, str) else json.dumps(content)
            parts.append({"type": "text", "content": text})
        parts += [
            {
                "type": "tool_call",
                "id": c.get("id"),
                "name": c.get("name"),
                "arguments": c.get("args"),
            }
            for c in fields.get("tool_calls") or ()
            if isinstance(c, dict)
        ]
        speaker = fields.get("role", role)
        result.append({"role": ROLES.get(speaker, speaker), "parts": parts})
    return result


def _reply(messages: Any) -> list[dict[str, Any]]:
    return _prompt(messages, "assistant")


def _content(values: dict[str, Any], shape: Callable[[Any], Any] | None = None) -> dict[str, str]:
    if not settings.AGENTOPS_OTLP_CONTENT:
        return {}
    limit = settings.AGENTOPS_TRACE_CONTENT_CHARS
    clipped = {
        k: to_jsonable(v, max_chars=limit, mask=redact) for k, v in values.items() if v is not None
    }
    return {
        name: json.dumps(redact(shape(value) if shape else value), ensure_ascii=False)
        for name, value in clipped.items()
    }


def _error(text: str) -> str:
    return str(redact(text)) if settings.AGENTOPS_OTLP_CONTENT else ""
