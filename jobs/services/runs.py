"""Runs of the Agent Server protocol. Each is a job on a thread."""

import time
from collections.abc import Mapping
from datetime import timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID, uuid5

from django.db import transaction
from django.utils import timezone

from jobs.errors import DomainError, InvalidInput, NotFound
from jobs.graphs.registry import is_agent_graph
from jobs.graphs.run_config import CHECKPOINT_KEYS, callers_keys
from jobs.graphs.server_config import server_config
from jobs.lib.money import MAX_USD
from jobs.models import Assistant, AssistantVersion, Job, Thread, ThreadStatus
from jobs.services.assistants import keep_for_run
from jobs.services.control import abort_job
from jobs.services.decisions import digest_of, is_resume_map
from jobs.services.limits import BUDGET, default_budget, dollars
from jobs.services.permissions import Caller, check_owner
from jobs.services.questions import check_resume
from jobs.services.run_webhooks import check_webhook
from jobs.services.submission import (
    DEFAULT_ANSWER_TIMEOUT_SECONDS,
    job_of_key,
    prepare_job,
    store_job,
)
from jobs.services.threads import check_keeps_draft_back, check_place, new_thread
from jobs.services.turns import unfinished_jobs
from jobs.states import JobStatus

# In a request: the most that an app's user may ask for, where an `auth` handler has said so.
GRANTED_BUDGET = "granted_usd"
# In a request: the values that a handler has put in `configurable`, and the names to leave out.
IMPOSED, WITHHELD = "imposed", "withheld"
SET_BY_AUTH = (GRANTED_BUDGET, IMPOSED, WITHHELD)
_OPTIONS = (
    *("interrupt_before", "interrupt_after", "strict_resume", "stream_mode", "stream_subgraphs"),
    *("webhook", "multitask_strategy", "cron_id", "request_id", "called_by"),
)
# The metadata that a child run does not inherit.
_PARENTS_OWN = (BUDGET, "graph_id", "assistant_id", "cron_id")
# LangGraph's own, which a `RemoteGraph` passes on from the node that it runs in.
_STEP_TAGS = ("graph:step:", "seq:step:", "map:key:")
MOST_TAGS, LONGEST_TAG = 50, 100
# How long a run may take from streaming its question to storing it.
RUN_ENDING_SECONDS = 1

# The validated body of the protocol's request.
RunRequest = Mapping[str, Any]


def start_run(
    *,
    caller: Caller,
    assistant: Assistant,
    thread: Thread | None,
    request: RunRequest,
    job_id: UUID | None = None,
    own_thread: Mapping[str, Any] | None = None,
    idempotency_key: str = "",
    as_sent: Any = None,
) -> Job:
    """With no thread, it gets one of its own, for which `own_thread` has `new_thread`'s options.

    A repeated `idempotency_key` returns its first run, if the request is the same `as_sent`.
    """
    arrived_at, key, digest = timezone.now(), "", ""
    with transaction.atomic(savepoint=False):
        if idempotency_key:
            # An app's users have no owner to tell their keys apart.
            # Nor may an owner's key return the run that a draft has started with it.
            key = digest_of([f"run{caller.drafts_for}", caller.app_user, idempotency_key])
            digest = digest_of([thread and thread.pk, as_sent])
            if earlier := job_of_key(caller, key, digest):
                return earlier
        if thread and thread.status == ThreadStatus.BUSY:
            _let_question_be_stored(thread, request)
        keep_for_run(assistant)
        job = draft_run(caller=caller, assistant=assistant, thread=thread, request=request)
        job.pk, job.created_at = job_id or job.pk, arrived_at
        job.idempotency_key, job.request_digest = key, digest
        if thread is None:
            job.thread = new_thread(caller, **own_thread or {})
            if request.get("on_completion") != "keep":
                job.options["is_stateless"] = job.thread.is_temporary = True
                job.thread.checkpoint_key = job.checkpoint_key
            job.thread.save(force_insert=True)
        return store_job(job)


def draft_run(
    *, caller: Caller, assistant: Assistant, thread: Thread | None, request: RunRequest
) -> Job:
    """The checked, unsaved job."""
    if thread:
        check_owner(caller, thread)
    if (webhook := request.get("webhook")) and not server_config().http.disable_webhooks:
        check_webhook(webhook)
    metadata = _parents_metadata(request, thread) | inherited_metadata(assistant)
    metadata |= request.get("metadata", {})
    config = effective_config(assistant, request)
    job = Job(
        thread=thread,
        is_run=True,
        graph=assistant.graph,
        config=config,
        tags=[tag[:LONGEST_TAG] for tag in config.get("tags", ())][:MOST_TAGS],
        metadata=metadata,
        options={name: request[name] for name in _OPTIONS if request.get(name)},
        answer_timeout_seconds=DEFAULT_ANSWER_TIMEOUT_SECONDS,
    )
    job.options["assistant_id"] = str(assistant.pk)
    job.options["assistant_version"] = assistant.version
    if thread and caller.is_app:
        # On a user's thread the graph works for that user, and has no more than their reach.
        job.options["user"] = {"identity": thread.app_user}
    if seconds := request.get("after_seconds"):
        job.start_after = timezone.now() + timedelta(seconds=seconds)
    if checkpoint := _checkpoint(request):
        if thread is None:
            raise NotFound("A run with no thread has no checkpoint to start from.")
        check_place(thread, checkpoint)
        job.options["checkpoint"] = checkpoint
    is_at_head = thread and checkpoint.get("checkpoint_id") in (None, thread.checkpoint_id)
    if thread and (resume := request.get("command", {}).get("resume")) is not None and is_at_head:
        check_resume(thread.pk, resume)
    _set_input(job, request.get("input"), request.get("command"))
    if thread and any(job.input.values()):
        check_keeps_draft_back(caller, thread)
    return prepare_job(
        job,
        caller=caller,
        max_cost_usd=None if metadata.get(BUDGET) is None else dollars(metadata[BUDGET]),
        most=_largest_budget(caller, assistant, request.get(GRANTED_BUDGET)),
    )


def thread_for_callee(
    caller: Caller, thread_id: UUID, assistant: Assistant, parent_run_id: Any
) -> UUID | None:
    """A `RemoteGraph` node names the thread of the run that it is in, and would wait for ever.

    So it gets a thread beside that one, the same each time, or none beside a stateless run.
    """
    if parent_run_id:
        running = unfinished_jobs(thread_id).filter(caller.owns, status=JobStatus.RUNNING)
        parent = running.only("thread", "options").first()
        if parent and str(parent.pk) == parent_run_id:
            return uuid5(thread_id, str(assistant.pk)) if parent.shares_checkpoints else None
    return thread_id


def cancel_run(*, caller: Caller, job: Job, roll_back: bool = False) -> bool:
    """False if it had ended."""
    assert job.thread
    check_owner(caller, job.thread)
    return abort_job(job_id=job.pk, caller=caller, reason="user", roll_back=roll_back)


def _let_question_be_stored(thread: Thread, request: RunRequest) -> None:
    """A client sees a question in the stream just before its run ends, and may answer at once."""
    resume = request.get("command", {}).get("resume")
    if resume is None or is_resume_map(resume):
        return
    running = unfinished_jobs(thread.pk).filter(status=JobStatus.RUNNING)
    deadline = time.monotonic() + RUN_ENDING_SECONDS
    while running.exists() and time.monotonic() < deadline:
        time.sleep(0.02)


def _set_input(job: Job, input: Any, command: Mapping[str, Any] | None) -> None:
    if command and input:
        raise InvalidInput("Give an input or a command, not both.", field="command")
    if command:
        job.input, job.options["input_kind"] = {"command": dict(command)}, "command"
    elif input is None:
        job.input, job.options["input_kind"] = {}, "none"
    elif isinstance(input, dict):
        job.input = input
    else:
        job.input, job.options["input_kind"] = {"value": input}, "value"


def _checkpoint(request: RunRequest) -> dict[str, Any]:
    named = request.get("config", {}).get("configurable", {})
    place = request.get("checkpoint") or {
        "checkpoint_id": request.get("checkpoint_id") or named.get("checkpoint_id")
    }
    if not place.get("checkpoint_id"):
        return {}
    return {name: place[name] for name in CHECKPOINT_KEYS if place.get(name)} | {
        "checkpoint_id": str(place["checkpoint_id"])
    }


def _parents_metadata(request: RunRequest, thread: Thread | None) -> dict[str, Any]:
    """A child run counts under its parent's caps, unless it or its thread names another value."""
    if not (parent_id := request.get("called_by")):
        return {}
    parents = Job.objects.filter(pk=parent_id).only("metadata", "thread_metadata", "thread")
    passed = parent.all_metadata if (parent := parents.first()) else {}
    kept_back = {*_PARENTS_OWN, *(thread.metadata if thread else ())}
    return {name: value for name, value in passed.items() if name not in kept_back}


def inherited_metadata(assistant: Assistant) -> dict[str, Any]:
    return {name: each for name, each in assistant.metadata.items() if name != "created_by"}


def effective_config(
    assistant: Assistant | AssistantVersion, request: RunRequest
) -> dict[str, Any]:
    """The run's over the assistant's. A context is kept as `configurable`, and serves as both."""
    given, context = request.get("config", {}), request.get("context", {})
    configurable = callers_keys(given.get("configurable", {}))
    # A `RemoteGraph` passes on both, the one a copy of the other.
    if context and any(
        context[k] != v if k in context else k != "user_id" for k, v in configurable.items()
    ):
        raise DomainError("Give either context or config.configurable, not both.", field="context")
    # An agent's graph reads its version, and nothing that a run could override or show.
    inherited = {} if is_agent_graph(assistant.graph) else assistant.configurable
    # A header may be a proxy's word, so the body does not override it.
    values = inherited | configurable | context | request.get("headers", {})
    values |= request.get(IMPOSED, {})
    for name in request.get(WITHHELD, ()):
        values.pop(name, None)
    tags = [*assistant.config.get("tags", ()), *given.get("tags", ())]
    config = assistant.config | given
    config |= {
        "configurable": callers_keys(values),
        "metadata": assistant.config.get("metadata", {}) | given.get("metadata", {}),
        "tags": [tag for tag in dict.fromkeys(tags) if not tag.startswith(_STEP_TAGS)],
    }
    return {name: value for name, value in config.items() if value}


def _largest_budget(caller: Caller, assistant: Assistant, granted: Any) -> Decimal:
    if not caller.app_user:
        return MAX_USD
    # Only an admin can have set that of a graph's own assistant, or of an agent.
    is_an_admins = assistant.is_system or is_agent_graph(assistant.graph)
    trusted = assistant.metadata.get(BUDGET) if is_an_admins else None
    named = trusted if granted is None else granted
    return default_budget(assistant.graph) if named is None else dollars(named)
