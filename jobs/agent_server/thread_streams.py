"""A thread's stream: each of its runs in turn, and the changes of its state.

Nothing is stored for it. An event's id begins with its time, so a client that comes back is told
what it has missed from the rows of the runs.
"""

import asyncio
from collections.abc import AsyncGenerator, Collection
from contextlib import aclosing, suppress
from datetime import UTC, datetime, timedelta
from uuid import UUID

from django.http import HttpRequest, HttpResponseBase
from django.utils import timezone

from jobs.agent_server.replies import thread_values
from jobs.agent_server.selection import Selection
from jobs.agent_server.streams import (
    KEEP_ALIVE_SECONDS,
    checked_event_id,
    query_off_loop,
    run_events,
    sse,
)
from jobs.graphs.encoding import encode
from jobs.http import LiveBody, live_response
from jobs.models import Job, Thread
from jobs.models.large_values import unload
from jobs.services.permissions import Caller
from jobs.services.state import refreshed
from jobs.storage.stream_reader import BEGINNING, wait_for_end, watching_thread
from jobs.storage.streams import run_metadata

POLL_SECONDS = 5
# The second part of an id. One run can end and the next begin within a millisecond.
_DONE, _STARTED, _ANSWERED = range(3)
_EPOCH, _MILLISECOND = datetime.fromtimestamp(0, UTC), timedelta(milliseconds=1)


def thread_stream(
    request: HttpRequest,
    caller: Caller,
    thread: Thread,
    *,
    after: str | None,
    modes: Collection[str],
) -> HttpResponseBase:
    unload(thread)
    chunks = _thread_events(caller, thread, checked_event_id(after), modes, timezone.now())
    body = LiveBody(chunks, b": heartbeat\n\n", KEEP_ALIVE_SECONDS)
    again = f"/threads/{thread.pk}/stream?stream_mode={','.join(modes)}"
    return live_response(request, body, "text/event-stream", Location=again)


async def _thread_events(
    caller: Caller, thread: Thread, after: str | None, modes: Collection[str], opened_at: datetime
) -> AsyncGenerator[bytes, None]:
    """Until the thread is deleted."""
    seen = (0, _DONE) if after in ("-1", None) else _parts_of(str(after))
    # The last id's own millisecond is left out, or a run whose end it names would come again.
    since = _EPOCH + (seen[0] + 1) * _MILLISECOND if after else opened_at
    if seen[0] and await query_off_loop(_has_lost_a_run, thread.pk, since):
        yield sse("gap", encode({"reason": "deleted"}))
    state_at, followed = thread.state_updated_at, set[UUID]()
    with watching_thread(thread.pk) as watch:
        while True:
            watch.has_news.clear()
            current, job = await query_off_loop(_next_run, caller, thread.pk, since, followed)
            if current is None:
                return
            if "state_update" in modes and current.state_updated_at > state_at:
                state_at = current.state_updated_at
                yield await query_off_loop(_state_event, current)
            unload(current)
            if job is None:
                with suppress(TimeoutError):
                    await asyncio.wait_for(watch.has_news.wait(), POLL_SECONDS)
                continue
            # Only the first run can be one that the client was following.
            had = (0, _DONE) if followed or seen[1] == _DONE else seen
            followed.add(job.pk)
            if "run_modes" in modes:
                is_under_way = bool(had[0] and job.started_at and job.started_at <= since)
                if "lifecycle" in modes and not is_under_way and (answered := _answered(job)):
                    yield sse("interrupts", answered)
                start = after if is_under_way else "-1"
                events = run_events(caller, job, start, Selection(), with_end=False)
                async with aclosing(events) as chunks:
                    async for chunk in chunks:
                        # That id would take a client who reconnects back to the first run.
                        yield chunk.replace(f"\nid: {BEGINNING}\n".encode(), b"\n")
            else:
                if "lifecycle" in modes:
                    yield _start_events(job, had)
                await wait_for_end(job.pk)
            if "lifecycle" in modes:
                ended_at = _milliseconds(await query_off_loop(_finished_at, job.pk))
                done = encode({"status": "run_done", "run_id": job.pk})
                yield sse("metadata", done, f"{ended_at}-{_DONE}")


def _state_event(thread: Thread) -> bytes:
    return sse("state_update", encode({"thread_id": thread.pk, "values": thread_values(thread)}))


def _start_events(job: Job, had: tuple[int, int]) -> bytes:
    at = _milliseconds(job.queued_at)
    events = {_STARTED: ("metadata", run_metadata(job)), _ANSWERED: ("interrupts", _answered(job))}
    return b"".join(
        sse(name, data, f"{at}-{kind}")
        for kind, (name, data) in events.items()
        if data and (at, kind) > had
    )


def _answered(job: Job) -> bytes:
    """Another tab hides these questions while the run goes on."""
    answers = job.options.get("answers")
    return encode({"run_id": job.pk, "answered": list(answers)}) if answers else b""


def _next_run(
    caller: Caller, thread_id: UUID, since: datetime, followed: set[UUID]
) -> tuple[Thread | None, Job | None]:
    found = Thread.objects.filter(caller.passes_privacy, pk=thread_id, deleted_at=None)
    thread = found.defer("values").first()
    jobs = Job.objects.filter(thread=thread_id, left_thread=False).exclude(lane="")
    later = jobs.exclude(finished_at__lt=since).exclude(pk__in=followed).defer("input", "output")
    return thread and refreshed(caller, thread), later.order_by("queued_at").first()


def _has_lost_a_run(thread_id: UUID, since: datetime) -> bool:
    """One that was rolled back or deleted, and whose end the client will so never hear of."""
    lost = Job.objects.filter(thread=thread_id, left_thread=True, finished_at__gte=since)
    return lost.exclude(lane="").exists()


def _finished_at(job_id: UUID) -> datetime:
    ends = Job.objects.filter(pk=job_id).values_list("finished_at", flat=True)
    return ends.first() or timezone.now()


def _parts_of(event_id: str) -> tuple[int, int]:
    at, _, number = event_id.partition("-")
    return int(at), int(number)


def _milliseconds(moment: datetime) -> int:
    return (moment - _EPOCH) // _MILLISECOND
