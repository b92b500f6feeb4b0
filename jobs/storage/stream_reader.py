"""Follows runs for an API process: their events from Redis, and their end from PostgreSQL.

However many are followed, it takes one subscription, a few Redis connections, and one query at
a time.
"""

import asyncio
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, cast
from uuid import UUID

import ormsgpack
from django.conf import settings
from django.db.models import QuerySet
from django.db.models.expressions import RawSQL
from redis import RedisError
from redis.asyncio import BlockingConnectionPool, Redis

from jobs.lib.backlog import holding
from jobs.lib.db import OUTAGES, released_connection
from jobs.lib.prepared import prepared
from jobs.models import Job
from jobs.states import ACTIVE_STATUSES
from jobs.storage.streams import CHANNEL, ENDED, THREAD, stream_key

BEGINNING = "0-0"
ENTRIES_PER_READ = 100
CONNECTIONS = 8
# The end of a run is announced through Redis too. This finds it if that is lost.
POLL_SECONDS = 1


class StreamEvent(NamedTuple):
    id: str
    name: str
    data: bytes


@dataclass(eq=False)
class Watch:
    has_news: asyncio.Event = field(default_factory=asyncio.Event)
    has_ended: bool = False


async def read_run(job_id: UUID, after: str) -> AsyncGenerator[list[StreamEvent], None]:
    """Its events in order, as they come, until it has ended. A slow reader only falls behind."""
    key = stream_key(job_id).encode()
    with _news.watching(job_id, is_run=True) as watch:
        while True:
            watch.has_news.clear()
            had_ended = watch.has_ended
            entries = [] if _news.is_redis_away else await _reads.entries(key, after)
            with holding(sum(len(fields[b"events"]) for _, fields in entries)):
                if events := _events_in(entries, after):
                    after = events[-1].id
                    yield events
                if len(entries) < ENTRIES_PER_READ:
                    if had_ended:
                        return
                    await watch.has_news.wait()


async def read_kept(job_id: UUID) -> AsyncGenerator[StreamEvent, None]:
    """The events that Redis has now, with no wait for more."""
    key, after = stream_key(job_id).encode(), BEGINNING
    while not _news.is_redis_away:
        entries = await _reads.entries(key, after)
        for event in _events_in(entries, after):
            after = event.id
            yield event
        if len(entries) < ENTRIES_PER_READ:
            return


async def wait_for_end(job_id: UUID) -> None:
    with _news.watching(job_id, is_run=True) as watch:
        while not watch.has_ended:
            await watch.has_news.wait()
            watch.has_news.clear()


def watching_thread(thread_id: UUID) -> AbstractContextManager[Watch]:
    return _news.watching(thread_id, is_run=False)


async def last_event_id(job_id: UUID) -> str:
    with suppress(RedisError, OSError):
        last: Any = await _redis().xrevrange(stream_key(job_id), count=1)
        return str(last[0][0].decode()) if last else BEGINNING
    return BEGINNING


def _events_in(entries: list[Any], after: str) -> list[StreamEvent]:
    """A client may come back for the rest of an entry."""
    had_began, _, had_number = after.partition("-")
    events = []
    for entry_id, fields in entries:
        began = entry_id.partition(b"-")[0].decode()
        had = int(had_number) if began == had_began else 0
        events += [
            StreamEvent(f"{began}-{number}", name, data)
            for number, name, data in ormsgpack.unpackb(fields[b"events"])
            if number > had
        ]
    return events


class _Reads:
    """Readers that one notification wakes share one Redis command."""

    def __init__(self) -> None:
        # A command names a key once, so a run's readers at other places go in further commands.
        self._commands: list[dict[Any, Any]] = []
        self._answers: asyncio.Task[list[Any]] | None = None

    async def entries(self, key: bytes, after: str) -> list[Any]:
        self._answers = self._answers or asyncio.create_task(self._read_all())
        fits = (at for at, each in enumerate(self._commands) if each.get(key, after) == after)
        place = next(fits, len(self._commands))
        if place == len(self._commands):
            self._commands.append({})
        self._commands[place][key] = after
        found: list[Any] = (await asyncio.shield(self._answers))[place].get(key, [])
        return found

    async def _read_all(self) -> list[Any]:
        commands, self._commands, self._answers = self._commands, [], None
        try:
            return [await _redis().xread(each, count=ENTRIES_PER_READ) for each in commands]
        except (RedisError, OSError):
            return [{}] * len(commands)


@cache
def _redis() -> Redis:
    pool = BlockingConnectionPool.from_url(settings.REDIS_URL, max_connections=CONNECTIONS)
    client = Redis(connection_pool=pool)
    client.set_response_callback("XREAD", cast(Any, _entries_by_key))
    return client


def _entries_by_key(streams: Any, **options: Any) -> dict[bytes, list[Any]]:
    """The library's own shape depends on its version, and on the protocol in the address."""
    return {
        key: [(entry_id, dict([field])) for entry_id, field in entries]
        for key, entries in dict(streams or ()).items()
    }


class _News:
    def __init__(self) -> None:
        self.is_redis_away = False
        self._watches: defaultdict[str, set[Watch]] = defaultdict(set)
        self._runs: set[str] = set()
        # Runs that may have ended before anybody listened.
        self._unchecked: set[str] = set()
        self._has_unchecked = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []

    @contextmanager
    def watching(self, subject: UUID, *, is_run: bool) -> Iterator[Watch]:
        if not self._tasks:
            self._tasks = [asyncio.create_task(self._listen()), asyncio.create_task(self._poll())]
        watch, name = Watch(), str(subject) if is_run else f"{THREAD}{subject}"
        self._watches[name].add(watch)
        if is_run:
            self._runs.add(name)
            self._unchecked.add(name)
            self._has_unchecked.set()
        try:
            yield watch
        finally:
            self._watches[name].discard(watch)
            if not self._watches[name]:
                del self._watches[name]
                self._runs.discard(name)

    def _wake(self, name: str, *, has_ended: bool = False) -> None:
        for watch in self._watches.get(name, ()):
            watch.has_ended |= has_ended
            watch.has_news.set()

    async def _listen(self) -> None:
        while True:
            with suppress(RedisError, OSError):
                async with _redis().pubsub() as subscription:
                    await subscription.subscribe(CHANNEL)
                    while True:
                        if message := await subscription.get_message(timeout=POLL_SECONDS):
                            self._hear(message)
                        else:
                            # A dead connection is as quiet as an idle one.
                            await subscription.ping()
            self.is_redis_away = True
            await asyncio.sleep(POLL_SECONDS)

    def _hear(self, message: dict[str, Any]) -> None:
        if message["type"] == "subscribe":
            self.is_redis_away = False
            for name in self._watches:
                self._wake(name)
        elif message["type"] == "message":
            for word in message["data"].decode().split():
                self._wake(word.removesuffix(ENDED), has_ended=word.endswith(ENDED))

    async def _poll(self) -> None:
        loop, next_round = asyncio.get_running_loop(), 0.0
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_unchecked.wait(), POLL_SECONDS)
            self._has_unchecked.clear()
            runs, self._unchecked = self._unchecked, set()
            if loop.time() >= next_round:
                runs, next_round = set(self._runs), loop.time() + POLL_SECONDS
            for name in await asyncio.to_thread(_ended, runs) if runs else ():
                self._wake(name, has_ended=True)


def _ended(job_ids: set[str]) -> set[str]:
    """The jobs that have ended. An erased job counts as ended."""
    with suppress(*OUTAGES), released_connection():
        return job_ids - set(map(str, _active(list(job_ids))))
    return set()


@prepared
def _active(job_ids: list[str]) -> QuerySet[Job, UUID]:
    asked = RawSQL("SELECT unnest(%s::uuid[])", [job_ids])
    return Job.objects.filter(pk__in=asked, status__in=ACTIVE_STATUSES).values_list("pk", flat=True)


_news, _reads = _News(), _Reads()
