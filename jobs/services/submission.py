"""New jobs. Whichever way one comes in, it passes `prepare_job` and then `store_job`."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

from django.db import IntegrityError, connection, transaction

from jobs.costs.caps import check_caps
from jobs.errors import Conflict, InvalidInput
from jobs.graphs.registry import get_spec, is_agent_graph, served_specs
from jobs.graphs.run_config import assistant_id_of
from jobs.lib.jsonable import to_jsonable
from jobs.lib.money import MAX_USD
from jobs.lib.prepared import insert_prepared
from jobs.lib.text import clean_text
from jobs.models import Job, MultitaskStrategy, Purpose
from jobs.services.agents import admit_to_agent, find_agent
from jobs.services.control import abort_job
from jobs.services.history import asker_of
from jobs.services.limits import budget_for, own_budget, time_limit
from jobs.services.permissions import SYSTEM, Caller, owner_of
from jobs.services.reserved_approvals import check_may_start
from jobs.services.threads import own_thread
from jobs.services.turns import WAITS_FOR_A_PERSON, join_thread, unfinished_jobs
from jobs.storage.queue import admit_to_queue, enqueue_job
from jobs.storage.streams import announce

DEFAULT_GRAPH = "triage"
DEFAULT_ANSWER_TIMEOUT_SECONDS = 1800


def submit_job(
    *,
    caller: Caller,
    input: Any,
    graph: str = DEFAULT_GRAPH,
    context: Mapping[str, Any] | None = None,
    config: Mapping[str, Any] | None = None,
    thread_id: UUID | None = None,
    multitask_strategy: str = "",
    max_cost_usd: Decimal | None = None,
    timeout_seconds: int | None = None,
    answer_timeout_seconds: int = DEFAULT_ANSWER_TIMEOUT_SECONDS,
    default_answer: Any = None,
    tags: Sequence[str] = (),
    metadata: Mapping[str, Any] | None = None,
    idempotency_key: str = "",
    purpose: str = Purpose.PRODUCTION,
    interactive: bool = True,
    model: str = "",
    identity: str = "",
    options: Mapping[str, Any] | None = None,
    deliver: bool = True,
) -> Job:
    """Store a job and queue it. With `deliver=False` it waits to be run with `run_here`.

    `identity` is whom the graph sees as signed in, in place of the caller. `options` are the
    server's own, and never a client's.
    """
    job = Job(
        graph=graph,
        input=to_jsonable(input),
        context=to_jsonable(context or {}),
        config=to_jsonable(config or {}),
        thread_id=thread_id,
        answer_timeout_seconds=answer_timeout_seconds,
        default_answer=to_jsonable(default_answer),
        tags=list(dict.fromkeys(map(clean_text, tags))),
        metadata=to_jsonable(metadata or {}),
        idempotency_key=clean_text(idempotency_key),
        purpose=purpose,
        interactive=interactive,
        model=model,
        options=dict(options or {}),
    )
    if identity:
        job.options["user"] = {"identity": identity}
    if multitask_strategy:
        job.options["multitask_strategy"] = multitask_strategy
    if idempotency_key:
        job.request_digest = _digest(job, max_cost_usd, timeout_seconds)
        if earlier := _earlier_job(caller, job):
            return earlier
    prepare_job(job, caller=caller, max_cost_usd=max_cost_usd, timeout_seconds=timeout_seconds)
    if not (idempotency_key or thread_id):
        return store_job(job, deliver=deliver)
    try:
        with transaction.atomic():
            if thread_id:
                own_thread(caller=caller, thread_id=thread_id)
            return store_job(job, deliver=deliver)
    except IntegrityError:
        # A request with the same key got in between the look-up and the insert.
        if idempotency_key and (earlier := _earlier_job(caller, job)):
            return earlier
        raise


def prepare_job(
    job: Job,
    *,
    caller: Caller,
    follows: Job | None = None,
    max_cost_usd: Decimal | None = None,
    at_least: Decimal = Decimal(0),
    most: Decimal = MAX_USD,
    timeout_seconds: int | None = None,
) -> Job:
    """Check what an unsaved job asks for, and give it its owner, its budget and its time limit.

    It is the caller's, unless it `follows` an earlier job, whose owner and time limit it keeps.
    """
    owner = owner_of(follows) if follows else caller
    job.owner, job.app_user = owner.user, owner.app_user
    job.created_by = None if caller.user == owner.user else caller.user
    if owner != SYSTEM:
        job.options.setdefault("user", owner.details)
    if job.graph not in served_specs() and (named := find_agent(caller, job.graph)):
        job.graph, job.options["assistant_id"] = named.graph, str(named.pk)
    job.input = _clean_input(job)
    agent = admit_to_agent(job, owner=owner, actor=caller) if is_agent_graph(job.graph) else None
    if agent and max_cost_usd is None and (budget := own_budget(agent)) is not None:
        at_least, most = max(at_least, budget), min(most, max(at_least, budget))
    job.max_cost_usd = budget_for(
        owner.user, max_cost_usd, graph=job.graph, actor=caller.user, at_least=at_least, most=most
    )
    job.timeout_seconds = time_limit(timeout_seconds)
    if follows:
        job.timeout_seconds = min(job.timeout_seconds, follows.timeout_seconds)
        job.private_to = follows.private_to
    return job


def store_job(job: Job, *, deliver: bool = True) -> Job:
    """Store a prepared job, and queue it once that is committed."""
    check_may_start(job)
    job.lane = admit_to_queue(job)
    with transaction.atomic(savepoint=False) if job.thread_id else nullcontext():
        if job.thread_id:
            join_thread(job, stamp={"graph_id": job.graph, "assistant_id": assistant_id_of(job)})
        check_caps(job)  # Only now does a turn have its thread's metadata.
        insert_prepared(job)
    if job.awaits_turn:
        transaction.on_commit(partial(_displace_earlier_jobs, job))
    elif deliver:
        transaction.on_commit(partial(enqueue_job, job))
    if job.thread_id:
        transaction.on_commit(partial(announce, job))
    return job


def _clean_input(job: Job) -> dict[str, Any]:
    """The job's input as its graph takes it, if both its owner and who asks may use that."""
    spec = get_spec(job.graph)
    if not isinstance(job.input, dict):
        raise InvalidInput("The input must be a JSON object.", field="input")
    given = opening_input(job)
    for user in {job.owner, job.created_by}:
        if user:
            spec.check_access(user, given)
    cleaned = spec.clean_input(given)
    return job.input if "input_kind" in job.options else cleaned


def opening_input(job: Job) -> dict[str, Any]:
    """The job's input or, if it only goes on with its thread, that of the job that it follows."""
    if "input_kind" not in job.options:
        return dict(job.input)
    earlier = Job.objects.filter(
        thread=job.thread_id, graph=job.graph, created_at__lt=job.created_at
    )
    with_input = earlier.exclude(options__has_key="input_kind").order_by("-created_at")
    return (job.thread_id and with_input.values_list("input", flat=True).first()) or {}


def _displace_earlier_jobs(job: Job) -> None:
    """After the new job is stored, so that a crash here only leaves it waiting its turn."""
    assert job.thread_id
    strategy = job.options.get("multitask_strategy", "")
    earlier = unfinished_jobs(job.thread_id).filter(created_at__lt=job.created_at)
    if strategy not in (MultitaskStrategy.INTERRUPT, MultitaskStrategy.ROLLBACK):
        if not job.options.get("takes_over"):
            return
        earlier = earlier.filter(WAITS_FOR_A_PERSON)
    # Newest first, or each would get the turn before it is cancelled.
    for job_id in earlier.order_by("-created_at").values_list("pk", flat=True):
        roll_back = strategy == MultitaskStrategy.ROLLBACK
        abort_job(job_id=job_id, caller=asker_of(job), reason="multitask", roll_back=roll_back)


def _digest(job: Job, max_cost_usd: Decimal | None, timeout_seconds: int | None) -> str:
    """Of the request as it was sent, so that a changed default does not make it another."""
    request = [
        *(
            job.graph,
            job.input,
            job.context,
            job.answer_timeout_seconds,
            job.default_answer,
            job.tags,
        ),
        *(job.metadata, None if max_cost_usd is None else float(max_cost_usd), timeout_seconds),
    ]
    if job.config or job.thread_id:  # Only then, or the digests of stored jobs would not match.
        request += [job.config, str(job.thread_id)]
    return hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()


def job_of_key(caller: Caller, key: str, request_digest: str) -> Job | None:
    """The job that the key has started. Until the transaction ends, it can start no other."""
    digest = hashlib.sha256(f"{caller.user_id} {key}".encode()).hexdigest()
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_advisory_xact_lock(%s)", [int(digest[:15], 16)])
    return _earlier_job(caller, Job(idempotency_key=key, request_digest=request_digest))


def _earlier_job(caller: Caller, job: Job) -> Job | None:
    earlier = Job.objects.filter(owner=caller.user, idempotency_key=job.idempotency_key).first()
    if earlier and earlier.request_digest != job.request_digest:
        raise Conflict(
            f"This key started job {earlier.pk}, with a different request.", field="Idempotency-Key"
        )
    return earlier
