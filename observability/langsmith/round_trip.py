"""Sends a made-up job to LangSmith and reads it back. Nothing of it is stored here."""

import time
from collections.abc import Iterator
from datetime import timedelta
from decimal import Decimal
from uuid import UUID, uuid4

from django.conf import settings
from django.utils import timezone

from jobs.models import Job, Span, SpanKind, SpanStatus
from jobs.outbox.channels import DeliveryError
from jobs.states import JobStatus
from observability.langsmith import importing
from observability.langsmith.api import Api, Json
from observability.langsmith.mirror import feedback_entry
from observability.langsmith.models import Project
from observability.langsmith.projects import look_up_project, run_url
from observability.langsmith.queries import Query, RunReader
from observability.langsmith.runs import root_of, trace_runs
from observability.langsmith.sending import project_address, put_feedback

POLL_SECONDS = 2
ADDRESS = "someone@example.com"


def round_trip(api: Api, *, wait_seconds: float) -> Iterator[str]:
    """Yields each thing that worked, and raises `DeliveryError` for the first that did not."""
    project = _checked_project(api)
    yield f"The key works, and the project is {project.project_id}."

    job, spans = _made_up_job()
    runs = trace_runs(job, spans)
    api.ingest(create=[run | project_address(project.project_id) for run in runs])
    yield f"Sent a trace of {len(runs)} runs."

    found = _read_back(api, job, project, len(runs), wait_seconds)
    yield "Read the whole trace back by its job id."
    if ADDRESS in str(found):
        raise DeliveryError("An e-mail address came back that should have been redacted.")
    sent, back = _figures(spans), _figures(importing.missing_spans(job, found, {}))
    if sent != back:
        raise DeliveryError(f"Sent {sent}, but LangSmith has {back}.")
    yield f"It has what was sent, redacted: {back}."

    entry = feedback_entry(job, "agentops_check", by="check", score=1)
    put_feedback(api, root_of(job), project.project_id, entry, is_new=True)
    yield "Added feedback."
    if queue_id := settings.LANGSMITH_REVIEW_QUEUE_ID:
        queue = api.request("GET", f"/annotation-queues/{queue_id}")
        yield f"Found the review queue {queue['name']!r}."
    yield f"See it at {run_url(project.workspace_id, project.project_id, job.pk)}"


def _checked_project(api: Api) -> Project:
    project = look_up_project(api)
    theirs = api.request("GET", f"/sessions/{project.project_id}")
    if UUID(theirs["tenant_id"]) != project.workspace_id:
        raise DeliveryError(
            f"Links would lead to {project.workspace_id}, which is not the project's workspace. "
            f"Set LANGSMITH_WORKSPACE_ID={theirs['tenant_id']}."
        )
    if theirs["name"] != settings.LANGSMITH_PROJECT:
        raise DeliveryError(
            f"LANGSMITH_PROJECT_ID is the project {theirs['name']!r}, "
            f"but LANGSMITH_PROJECT is {settings.LANGSMITH_PROJECT!r}."
        )
    return project


def _made_up_job() -> tuple[Job, list[Span]]:
    end = timezone.now()
    start = end - timedelta(seconds=1)
    job = Job(
        graph="check_langsmith",
        status=JobStatus.COMPLETED,
        metadata={"contact": ADDRESS},
        created_at=start,
        finished_at=end,
    )
    common = {"agent": "check", "status": SpanStatus.OK, "started_at": start, "ended_at": end}
    step = Span(id=uuid4(), kind=SpanKind.STEP, name="check", **common)
    call = Span(id=uuid4(), kind=SpanKind.MODEL, name="no model", parent_id=step.pk, **common)
    call.input_tokens, call.output_tokens, call.cost_usd = 12, 3, Decimal("0.000001")
    return job, [step, call]


def _read_back(api: Api, job: Job, project: Project, count: int, seconds: float) -> list[Json]:
    since = job.created_at - timedelta(minutes=1)
    query = Query([str(project.project_id)], importing.FIELDS, since, job_id=str(job.pk))
    reader, deadline = RunReader(api), time.monotonic() + seconds
    while len(runs := list(reader.read_all(query))) < count:
        if time.monotonic() >= deadline:
            raise DeliveryError(f"Only {len(runs)} of {count} runs showed within {seconds:g} s.")
        time.sleep(POLL_SECONDS)
    return runs


def _figures(spans: list[Span]) -> str:
    cost = sum((span.cost_usd or Decimal(0) for span in spans), Decimal(0))
    steps, tokens = sum(span.is_agent_step for span in spans), sum(span.tokens for span in spans)
    return f"{steps} step, {tokens} tokens and ${cost:.6f}"
