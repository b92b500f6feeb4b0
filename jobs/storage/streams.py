"""Sends what a run streams to Redis, where any API process can read it.

All of it is transient: a run never waits for Redis, and events that it cannot take are dropped.
An entry in Redis holds the events that were sent together, under the id of the last.
"""

import logging
import math
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple
from uuid import UUID

import orjson
import ormsgpack
from redis.exceptions import OutOfMemoryError, ReadOnlyError, RedisError

from jobs.lib.redis_outages import report_outage
from jobs.models import Job, Lane
from jobs.storage.queue import get_queue

logger = logging.getLogger(__name__)

# Names what has news: a run's id, with `ENDED` after it if it has, or `THREAD` and a thread's id.
CHANNEL = "agentops:news"
ENDED, THREAD = "!", "#"
# The last event of an attempt that sent all it had.
COMPLETE = "complete"
# Its data is the id of one of the graph's checkpoints, which holds all that was sent before it.
CHECKPOINT = "checkpoint"
MOST_EVENTS = 20_000
MOST_BYTES = 32 * 1024 * 1024
# Waiting to be sent: of all runs, and of one, so that a run with a huge state drops only its own.
MOST_UNSENT_BYTES, MOST_UNSENT_BYTES_A_RUN = 128 * 1024 * 1024, 16 * 1024 * 1024
KEEP_WHILE_RUNNING_SECONDS = 3600
KEEP_AFTERWARDS_SECONDS = 120
RENEW_SECONDS = 1
REST_SECONDS = 2
CLOSE_SECONDS = 2
# Events gather for a moment for each other run that streams, since each sending costs every
# process on its way. Even at the longest, text arrives faster than it is read.
GATHER_SECONDS_A_RUN, LONGEST_GATHER_SECONDS = 0.002, 0.1
# The first events after a pause are urgent. A reply's first word may follow empty ones.
PAUSE_SECONDS, FIRST_EVENTS = 0.25, 3
# What is urgent gathers for this share of that time, and so not at all on a quiet server.
URGENT_SHARE = 0.2
_LAST_ID = "9999999999999-1"


def stream_key(job_id: UUID | str) -> str:
    return f"agentops:stream:{job_id}"


class _Event(NamedTuple):
    number: int
    name: str
    data: bytes
    # The number of the oldest event that is worth keeping.
    oldest: int


class RunStream:
    """The events of one attempt at a run.

    An id is the attempt's start and a count. So a reader can tell that it has missed one, and
    Redis refuses the events of a worker that has lost the job to a later attempt.
    """

    def __init__(self, job: Job, began: datetime | None = None) -> None:
        began = began or job.claimed_at
        assert began
        self.run_id, self.key = str(job.pk), stream_key(job.pk)
        self.began = int(began.timestamp() * 1000)
        self._count = 0
        self._sizes: deque[int] = deque()
        self._bytes = 0
        # By name, when the last event came, and how many have come with no pause.
        self._bursts: dict[str, tuple[float, int]] = {}
        # When its key was last given an expiry.
        self.renewed_at = -math.inf
        self.is_closed = False

    def send(self, name: str, data: bytes) -> None:
        self._count += 1
        self._sizes.append(len(data))
        self._bytes += len(data)
        while len(self._sizes) > MOST_EVENTS or (self._bytes > MOST_BYTES and len(self._sizes) > 2):
            self._bytes -= self._sizes.popleft()
        now = time.monotonic()
        last_at, in_a_row = self._bursts.get(name, (now, 0))
        in_a_row = in_a_row + 1 if now - last_at < PAUSE_SECONDS else 1
        self._bursts[name] = now, in_a_row
        event = _Event(self._count, name, data, self._count - len(self._sizes) + 1)
        _sender.put(self, event, may_gather=in_a_row > FIRST_EVENTS)

    def close(self, *, complete: bool) -> None:
        """Wait briefly for the last events, since readers stop once the job has ended."""
        if complete:
            self.send(COMPLETE, b"")
        self.is_closed = True
        _sender.flush(self).wait(CLOSE_SECONDS)


def announce(job: Job) -> None:
    """Wake those who follow this job or its thread. Without it, they notice a little later."""
    _sender.tell(f"{job.pk}{ENDED if job.is_final else ''} {THREAD}{job.thread_id}")


def run_metadata(job: Job) -> bytes:
    """The data of a run's `metadata` event."""
    data = {"run_id": job.pk, "attempt": job.crashes + 1}
    review = {"hold": job.hold, "review_status": job.review_status or None} if job.hold else {}
    return orjson.dumps(data | review)


def announce_hold(job: Job) -> None:
    """Tell those who stream the run that it now waits for a person."""
    if job.options.get("stream_mode"):
        RunStream(job, began=datetime.now(UTC)).send("metadata", run_metadata(job))


def erase_streams(job_ids: Iterable[UUID]) -> None:
    """Each is emptied under an id that no event can follow, as its worker may still be sending."""
    pipeline = get_queue(Lane.DEFAULT).connection.pipeline(transaction=False)
    for key in map(stream_key, job_ids):
        pipeline.xtrim(key, maxlen=0, approximate=False)  # A full Redis refuses the next.
        pipeline.xadd(key, {"events": b""}, id=_LAST_ID, maxlen=0, approximate=False)
        pipeline.expire(key, KEEP_AFTERWARDS_SECONDS)
    with suppress(RedisError):  # They expire by themselves.
        pipeline.execute(raise_on_error=False)


def announce_thread(thread_id: UUID) -> None:
    _sender.tell(f"{THREAD}{thread_id}")


Batches = dict[RunStream, list[_Event]]


class _Sender:
    """One thread for the process. What gathers during a round trip shares the next one."""

    def __init__(self) -> None:
        self._waiting: Batches = defaultdict(list)
        # The runs whose events go with the next sending. Those of the others go on gathering.
        self._urgent: set[RunStream] = set()
        self._gathering_until = self._urgent_from = self._gather_seconds = 0.0
        self._news: set[str] = set()
        self._sent = threading.Event()
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._thread: threading.Thread | None = None
        # By run, with the total of all runs under None.
        self._unsent_bytes: Counter[RunStream | None] = Counter()
        self._resting_until = 0.0

    def put(self, stream: RunStream, event: _Event, *, may_gather: bool) -> None:
        size, unsent = len(event.data), self._unsent_bytes
        with self._lock:
            is_full = unsent[stream] > MOST_UNSENT_BYTES_A_RUN or unsent[None] > MOST_UNSENT_BYTES
            if is_full or size > MOST_BYTES:
                return
            unsent[stream] += size
            unsent[None] += size
            if not self._waiting or not (may_gather or self._urgent):
                self._wake()
            if not may_gather:
                self._urgent.add(stream)
            self._waiting[stream].append(event)

    def flush(self, stream: RunStream) -> threading.Event:
        """The event is set once all that the run has put is sent, or dropped."""
        with self._lock:
            self._waiting.setdefault(stream, [])
            self._urgent.add(stream)
            self._wake()
            return self._sent

    def tell(self, news: str) -> None:
        with self._lock:
            self._news.add(news)
            self._wake()

    def _wake(self) -> None:
        if self._thread is None:
            self._thread = threading.Thread(target=self._run, name="streams", daemon=True)
            self._thread.start()
        self._changed.notify()

    def _run(self) -> None:
        while True:
            with self._lock:
                batches = self._take()
                news, self._news = self._news, set()
                sent, self._sent = self._sent, threading.Event()
            if time.monotonic() > self._resting_until:
                try:
                    _send(batches, news)
                except Exception as error:
                    # Otherwise a frozen Redis would add its timeout to the end of every run.
                    self._resting_until = time.monotonic() + REST_SECONDS
                    logger.debug("Streamed events are dropped while Redis is away: %s", error)
            sizes = Counter[RunStream | None]()
            for stream, events in batches.items():
                sizes[stream] = sum(len(event.data) for event in events)
            sizes[None] = sizes.total()
            with self._lock:
                self._unsent_bytes -= sizes
            sent.set()

    def _take(self) -> Batches:
        while True:
            now = time.monotonic()
            all_at = self._gathering_until if self._waiting else math.inf
            next_at = min(all_at, self._urgent_from) if self._urgent or self._news else all_at
            if now >= next_at:
                break
            self._changed.wait(None if next_at == math.inf else next_at - now)
        due, self._urgent = self._urgent, set()
        if now >= all_at:
            due = set(self._waiting)
            seconds = min(GATHER_SECONDS_A_RUN * (len(due) - 1), LONGEST_GATHER_SECONDS)
            self._gathering_until, self._gather_seconds = now + seconds, seconds
        self._urgent_from = min(now + URGENT_SHARE * self._gather_seconds, self._gathering_until)
        return {stream: self._waiting.pop(stream) for stream in due}


def _send(batches: Batches, news: set[str]) -> None:
    redis = get_queue(Lane.DEFAULT).connection
    pipeline = redis.pipeline(transaction=False)
    for command in _commands(batches, news):
        pipeline.execute_command(*command)
    for answer in pipeline.execute(raise_on_error=False):
        # No reason to rest: such a Redis answers at once, and still passes on the news.
        if isinstance(answer, OutOfMemoryError | ReadOnlyError):
            return report_outage(redis, answer)


def _commands(batches: Batches, news: set[str]) -> Iterator[tuple[str | bytes | int, ...]]:
    now = time.monotonic()
    for stream, events in batches.items():
        if events:
            last, packed = events[-1], ormsgpack.packb([event[:3] for event in events])
            trim = ("MINID", f"{stream.began}-{last.oldest}") if last.oldest > 1 else ()
            yield "XADD", stream.key, *trim, f"{stream.began}-{last.number}", "events", packed
        # The expiry is set again and again, since Redis may have been emptied.
        if events and now > stream.renewed_at + RENEW_SECONDS:
            stream.renewed_at = now
            yield "EXPIRE", stream.key, KEEP_WHILE_RUNNING_SECONDS
        elif stream.is_closed:  # Only if it has none: a cancelled run's is shorter.
            yield "EXPIRE", stream.key, KEEP_WHILE_RUNNING_SECONDS, "NX"
    for word in " ".join(news).split():
        if word.endswith(ENDED):
            yield "EXPIRE", stream_key(word.removesuffix(ENDED)), KEEP_AFTERWARDS_SECONDS
    if batches or news:
        yield "PUBLISH", CHANNEL, " ".join([*news, *(stream.run_id for stream in batches)])


_sender = _Sender()
