"""A run's replies that last: its stream, and a wait for its end."""

import asyncio
import re
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection
from contextlib import aclosing, suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import getitem
from typing import Any, TypeVar
from uuid import UUID

from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponseBase

from jobs.agent_server.replies import INTERRUPT, error_json, run_status, run_values, thread_values
from jobs.agent_server.selection import Selection
from jobs.errors import InvalidInput
from jobs.graphs.encoding import encode
from jobs.http import LiveBody, live_response
from jobs.lib.db import OUTAGES, released_connection
from jobs.lib.prepared import prepared
from jobs.messages import reply_place
from jobs.models import Job, Thread
from jobs.models.large_values import unload
from jobs.services.holds import kept_events
from jobs.services.permissions import Caller, check_owner
from jobs.services.state import refreshed
from jobs.states import JobStatus
from jobs.storage.stream_reader import (
    BEGINNING,
    last_event_id,
    read_kept,
    read_run,
    wait_for_end,
)
from jobs.storage.streams import CHECKPOINT, COMPLETE, run_metadata

T = TypeVar("T")
# Cancels the run, once its client has left.
Cancel = Callable[[], object]

# The JavaScript SDK learns this pace, and reconnects when it breaks.
KEEP_ALIVE_SECONDS = 5
# Such an event is sent at once, so that a replay is not copied as a whole.
_LARGE_EVENT_BYTES = 64 * 1024
_EVENT_ID = re.compile(r"[0-9]{1,13}-[0-9]{1,15}")
_GAP = b'event: gap\ndata: {"reason":"expired"}\n\n'


@dataclass(frozen=True)
class Ending:
    status: str
    error: dict[str, Any] | None
    values: Any
    # What was kept back from the stream, as names and data. None if nothing was.
    kept_events: list[tuple[str, bytes]] | None = None


def run_stream(
    request: HttpRequest,
    caller: Caller,
    job: Job,
    *,
    after: str | None,
    selection: Selection,
    checkpoint_id: str = "",
    cancel: Cancel | None,
) -> HttpResponseBase:
    """`after` is an event's id, or -1 for all of them. None starts with the next event.

    Unless it is an id, a `checkpoint_id` leaves out what led to that checkpoint.
    """
    after, light = checked_event_id(after), _light(job)
    body = LiveBody(
        run_events(caller, light, after, selection, checkpoint_id, with_end=True),
        b": heartbeat\n\n",
        KEEP_ALIVE_SECONDS,
        on_disconnect=_cancelling(caller, job, cancel) if cancel else None,
    )
    # Python's SDK reconnects with no query of its own.
    headers = run_headers(job, f"stream{selection.query}")
    return live_response(request, body, "text/event-stream", **headers)


def run_result(
    request: HttpRequest, caller: Caller, job: Job, *, own_values: bool, cancel: Cancel | None
) -> HttpResponseBase:
    """Answers at once, and keeps the line open with blank lines, which JSON allows."""

    async def chunks() -> AsyncGenerator[bytes, None]:
        await wait_for_end(job.pk)
        ending = await query_off_loop(_ending, caller, job.pk, own_values=own_values)
        yield encode({"__error__": ending.error} if ending.error else ending.values)

    unload(job)
    on_disconnect = _cancelling(caller, job, cancel) if cancel else None
    body = LiveBody(
        chunks(), b"\n", KEEP_ALIVE_SECONDS, may_end_early=False, on_disconnect=on_disconnect
    )
    return live_response(request, body, "application/json", **run_headers(job, "join"))


def _light(job: Job) -> Job:
    """Only what a stream needs of it, since that may stay open for long."""
    modes = job.options.get("stream_mode")
    unload(job)
    light = copy(job)
    light.options = {"stream_mode": modes}
    return light


def run_headers(job: Job, reconnect_at: str = "") -> dict[str, str]:
    path = f"/threads/{job.thread_id}/runs/{job.pk}"
    return {"Content-Location": path} | (
        {"Location": f"{path}/{reconnect_at}"} if reconnect_at else {}
    )


def checked_event_id(text: str | None) -> str | None:
    if text in ("-1", "-", "0"):
        return "-1"
    if text and not _EVENT_ID.fullmatch(text):
        raise InvalidInput("Must be the id of an event, or -1.", field="Last-Event-ID")
    return text or None


async def run_events(
    caller: Caller,
    job: Job,
    after: str | None,
    selection: Selection,
    checkpoint_id: str = "",
    *,
    with_end: bool,
) -> AsyncGenerator[bytes, None]:
    is_rejoining = after not in ("-1", None)
    is_live_only = after is None and not checkpoint_id
    cursor = start = await _start_of(job.pk, after, checkpoint_id)
    if not is_rejoining:
        yield sse("metadata", run_metadata(job), cursor)
    # Whether the client has had the final state, or has come too late to be owed it.
    is_whole, has_gap = is_live_only and job.is_final, False
    async with aclosing(read_run(job.pk, cursor)) as batches:
        async for events in batches:
            chunks = []
            for event in events:
                if not _follows(cursor, event.id):
                    chunks.append(_GAP)
                    has_gap = True
                cursor = event.id
                if event.name == COMPLETE:
                    is_whole = not has_gap
                elif event.name != CHECKPOINT and selection.has(event.name):
                    chunks.append(sse(event.name, event.data, event.id))
                    if len(event.data) > _LARGE_EVENT_BYTES:
                        yield b"".join(chunks)
                        chunks = []
            yield b"".join(chunks)
    # One that has rejoined may have met a gap on an earlier connection.
    if is_whole and is_rejoining:
        is_whole = not await _has_gap(job.pk)
    # A client that finds the stream closed looks the run up, so this waits for the final status.
    ending = await query_off_loop(_ending, caller, job.pk, with_values=not is_whole)
    chunks = []
    may_have_missed = not (is_whole or ending.kept_events) and cursor == start
    if may_have_missed and _has_streamed(job, ending) and await last_event_id(job.pk) == BEGINNING:
        chunks.append(_GAP)
    if ending.error:
        chunks.append(sse("error", encode(ending.error)))
    elif ending.status == "success" and not is_whole:
        owed = _owed_events(ending, selection.modes or job.options.get("stream_mode") or ["values"])
        # The final state comes in whichever mode.
        wanted = selection.has if ending.kept_events else selection.has_namespace_of
        ending = replace(ending, values=None)  # A state may be large, so no copy is kept.
        yield b"".join(chunks)
        chunks = []
        for name, data in owed:
            if wanted(name):
                yield sse(name, data)
    if with_end:
        chunks.append(sse("end", encode({"run_id": job.pk, "status": ending.status})))
    yield b"".join(chunks)


async def _start_of(job_id: UUID, after: str | None, checkpoint_id: str) -> str:
    if after and after != "-1":
        return after
    if not checkpoint_id:
        return BEGINNING if after else await last_event_id(job_id)
    mark = CHECKPOINT, encode(checkpoint_id)
    places = [each.id async for each in read_kept(job_id) if (each.name, each.data) == mark]
    return places[-1] if places else BEGINNING


def _has_streamed(job: Job, ending: Ending) -> bool:
    """`job` is as the client found it. One that has failed since may have had nothing to send."""
    has_run = ending.status == "success" or (job.is_final and job.started_at is not None)
    return has_run and bool(job.options.get("stream_mode"))


async def _has_gap(job_id: UUID) -> bool:
    ids = [event.id async for event in read_kept(job_id)]
    return not ids or not all(map(_follows, [BEGINNING, *ids], ids))


def _owed_events(ending: Ending, modes: Collection[str]) -> list[tuple[str, bytes]]:
    """For a client that has missed events: while Redis was away, or while they were kept back."""
    if ending.kept_events:
        return ending.kept_events
    values = ending.values
    events = [] if ending.kept_events is None else _reply_events(values, modes)
    if "updates" in modes and isinstance(values, dict) and INTERRUPT in values:
        events.append(("updates", {INTERRUPT: values[INTERRUPT]}))
    return [(name, encode(data)) for name, data in (*events, ("values", values))]


def _reply_events(values: Any, modes: Collection[str]) -> list[tuple[str, Any]]:
    """For a reply that no step has streamed, such as a reviewer's."""
    if not (place := reply_place(values)) or INTERRUPT in values:
        return []
    message, source = reduce(getitem, place, values), {"langgraph_node": "review", "tags": []}
    events: dict[str, tuple[str, Any]] = {
        "messages-tuple": ("messages", [message, source]),
        "messages": ("messages/complete", [message]),
        "updates": ("updates", {"review": {place[0]: [message]}}),
    }
    return [event for mode, event in events.items() if mode in modes]


def _ending(
    caller: Caller, job_id: UUID, *, with_values: bool = True, own_values: bool = True
) -> Ending:
    if not (found := _ended_jobs(job_id)):
        return Ending("error", {"error": "NotFound", "message": "The run was erased."}, None)
    job, values = found[0], None
    if with_values and job.status != JobStatus.FAILED:
        thread = refreshed(caller, Thread.objects.get(pk=str(job.thread_id)))
        if thread.deleted_at and not thread.is_temporary:
            return Ending("interrupted", None, {})
        is_own = own_values or job.is_kept_back
        values = run_values(job, thread) if is_own else thread_values(thread)
    is_rolled_back = job.status == JobStatus.CANCELLED and job.left_thread
    status = "rollback" if is_rolled_back else run_status(job)
    return Ending(status, error_json(job), values, kept_events(job))


@prepared
def _ended_jobs(job_id: UUID) -> QuerySet[Job]:
    return Job.objects.filter(pk=job_id).defer("input", "output")


def _cancelling(caller: Caller, job: Job, cancel: Cancel) -> Callable[[], Awaitable[object]]:
    assert job.thread
    check_owner(caller, job.thread)
    return partial(query_off_loop, cancel)


async def query_off_loop(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """On a thread, with a connection that it gives back. An outage is waited out without one."""
    while True:
        with suppress(*OUTAGES):
            return await asyncio.to_thread(released_connection()(function), *args, **kwargs)
        await asyncio.sleep(1)


def _follows(earlier: str, later: str) -> bool:
    """An attempt counts its events from 1."""
    attempt, count = later.split("-")
    return count == "1" or earlier == f"{attempt}-{int(count) - 1}"


def sse(name: str, data: bytes, event_id: str = "") -> bytes:
    # A subgraph's name comes from a node's, which may hold anything.
    head = f"event: {' '.join(name.splitlines())}\ndata: ".encode()
    return b"".join([head, data, f"\nid: {event_id}\n\n".encode() if event_id else b"\n\n"])
