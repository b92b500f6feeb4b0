"""LangGraph's savers: one that reads, one for a job, and one for an edit between jobs."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import (
    ChannelVersions,
    Checkpoint,
    CheckpointMetadata,
    CheckpointTuple,
    DeltaChannelHistory,
)
from langgraph.checkpoint.postgres import PostgresSaver

from jobs.errors import NotFound
from jobs.lib.db import through_outages
from jobs.lib.plain_connections import checkpoint_pool
from jobs.models import Job
from jobs.models.thread import scope_of
from jobs.storage.call_records import CallRecord, CallResult, read_records
from jobs.storage.checkpoint_rows import Row, checkpoint_rows, write_rows
from jobs.storage.journal import Journal
from jobs.storage.pieces import (
    LARGE_BYTES,
    TypedBlob,
    join_blobs,
    piece_rows,
    split_blobs,
    stored_digests,
)
from jobs.storage.serializer import SERIALIZER
from jobs.storage.writer import store_edit

T = TypeVar("T")

# More is cut and encoded on a thread, since other jobs share the event loop.
MOST_BYTES_ON_LOOP = 1_000_000
_NO_UPDATES = (b"__error__", b"__interrupt__", b"__resume__")

_INTERRUPTS = """
SELECT type, blob, job_id FROM checkpoint_writes
WHERE thread_id = %s AND checkpoint_ns = '' AND checkpoint_id = %s AND channel = '__interrupt__'
"""

_WAITING_TASKS = """
SELECT checkpoint_id, task_path, task_id FROM checkpoint_writes
WHERE thread_id = %s AND checkpoint_id >= %s AND channel = '__interrupt__'
"""

_COMMAND_WRITES = """
SELECT FROM checkpoint_writes
WHERE thread_id = %s AND job_id = %s AND task_id = '00000000-0000-0000-0000-000000000000' LIMIT 1
"""


class CheckpointReader(PostgresSaver):
    """Reads the checkpoints under one key, whatever thread a config or a subgraph names."""

    def __init__(self, key: str, thread_id: str) -> None:
        super().__init__(checkpoint_pool(), serde=SERIALIZER)
        self._key, self._scope, self._thread_id = key, scope_of(key), thread_id
        # How its async methods reach the blocking ones.
        self.to_thread = asyncio.to_thread
        # Whether to leave out the writes of the nodes that gave an update.
        self.hides_updates = False

    def get_tuple(self, config: RunnableConfig) -> CheckpointTuple | None:
        def read() -> CheckpointTuple | None:
            row = PostgresSaver.get_tuple(self, self._own(config))
            return row and self._revive([row])[0]

        return self._read(read)

    def list(self, config: RunnableConfig | None, **filters: Any) -> Iterator[CheckpointTuple]:
        rows = partial(PostgresSaver.list, self, self._own(config), **filters)
        return iter(self._read(lambda: self._revive([*rows()])))

    def get_delta_channel_history(
        self, *, config: RunnableConfig, channels: Sequence[str]
    ) -> Mapping[str, DeltaChannelHistory]:
        read = super().get_delta_channel_history
        return self._read(lambda: read(config=self._own(config), channels=channels))

    async def aget_tuple(self, config: RunnableConfig) -> CheckpointTuple | None:
        return await self.to_thread(self.get_tuple, config)

    async def alist(
        self, config: RunnableConfig | None, **filters: Any
    ) -> AsyncIterator[CheckpointTuple]:
        for saved in await self.to_thread(self.list, config, **filters):
            yield saved

    async def aget_delta_channel_history(self, **named: Any) -> Mapping[str, DeltaChannelHistory]:
        return await self.to_thread(self.get_delta_channel_history, **named)

    def get_next_version(self, current: str | None, channel: None) -> str:
        """A count, after its number of digits so that it sorts as text. The rest tells forks apart.

        LangGraph's own are four times as long, as they pad the count with zeros. They sort first.
        """
        count = str(int(current[1:].partition(".")[0]) + 1 if current else 1)
        return f"{len(count)}{count}.{secrets.token_urlsafe(8)}"

    def _load_checkpoint_tuple(self, value: Any) -> Any:
        """Leaves the row to `_revive`, which needs the connection that is held here."""
        return value

    def _revive(self, rows: Sequence[Any]) -> Sequence[CheckpointTuple]:
        # Each entry has its type at this place, and its blob at the next.
        places = (("channel_values", 1), ("pending_writes", 2))
        entries = [(each, at) for row in rows for name, at in places for each in row[name] or ()]
        whole = self._join([(each[at].decode(), each[at + 1]) for each, at in entries])
        for (each, at), (kind, blob) in zip(entries, whole, strict=True):
            each[at : at + 2] = kind.encode(), blob
        for row in rows if self.hides_updates else ():
            writes = row["pending_writes"] or ()
            ended = {task for task, channel, *_ in writes if channel not in _NO_UPDATES}
            row["pending_writes"] = [write for write in writes if write[0] not in ended]
        load = super()._load_checkpoint_tuple
        return [load(row | {"thread_id": self._thread_id}) for row in rows]

    def _build_delta_channels_writes_history(self, **named: Any) -> dict[str, DeltaChannelHistory]:
        rows = named["stage2_rows"]
        whole = self._join([(row["type"], row["blob"]) for row in rows])
        for row, (kind, blob) in zip(rows, whole, strict=True):
            row.update(type=kind, blob=blob)
        return super()._build_delta_channels_writes_history(**named)

    def _join(self, blobs: Sequence[TypedBlob]) -> Sequence[TypedBlob]:
        return join_blobs(self._scope, blobs)

    def _own(self, config: RunnableConfig | None) -> RunnableConfig:
        named = (config or {}).get("configurable", {})
        return {"configurable": named | {"thread_id": self._key}}

    def _read(self, read: Callable[[], T]) -> T:
        try:
            return read()
        except NotFound:  # Its rows were deleted and swept before their pieces were read.
            return read()


class StateEditor(CheckpointReader):
    """For an edit between jobs. It holds no lease, so `guard` must keep jobs out of each write."""

    def __init__(
        self,
        key: str,
        thread_id: str,
        guard: Callable[[], AbstractContextManager[object]],
        graph: str,
        *,
        holds_thread: bool = False,
    ) -> None:
        """`holds_thread` says that `guard` locks the thread's row, which keeps sweeps out too."""
        super().__init__(key, thread_id)
        self._guard, self._stamp, self._holds_thread = guard, {"graph_id": graph}, holds_thread
        # LangGraph works on a shallow copy of the saver, so both are changed in place.
        self._made: set[str] = set()
        self._held_writes: list[Row] = []
        # Raises to keep the next write from being made.
        self.check: Callable[[], None] = lambda: None

    def put(
        self,
        config: RunnableConfig,
        checkpoint: Checkpoint,
        metadata: CheckpointMetadata,
        new_versions: ChannelVersions,
    ) -> RunnableConfig:
        row, blobs = checkpoint_rows(config, checkpoint, {**self._stamp, **metadata}, new_versions)
        writes, self._held_writes[:] = [*self._held_writes], []
        self._store([*blobs, *writes], {"checkpoints": [row], "blobs": blobs, "writes": writes})
        self._made.add(checkpoint["id"])
        return _place_of(checkpoint, config)

    def put_writes(
        self,
        config: RunnableConfig,
        writes: Sequence[tuple[str, Any]],
        task_id: str,
        task_path: str = "",
    ) -> None:
        """Those at an earlier checkpoint are stored with the new one, or not at all.

        A `DeltaChannel` would read them into whichever checkpoint comes next, even another edit's.
        """
        rows = write_rows(config, writes, task_id, task_path)
        if config["configurable"]["checkpoint_id"] in self._made:
            self._store(rows, {"writes": rows})
        else:
            self._held_writes.extend(rows)

    async def aput(self, *args: Any, **named: Any) -> RunnableConfig:
        return await self.to_thread(self.put, *args, **named)

    async def aput_writes(self, *args: Any, **named: Any) -> None:
        await self.to_thread(self.put_writes, *args, **named)

    def _store(self, with_blobs: Sequence[Row], document: Row) -> None:
        self.check()
        is_large = sum(len(row["blob"]) for row in with_blobs) >= LARGE_BYTES
        with self._guard():
            # Otherwise nothing keeps a stored piece from being swept, and all are sent.
            known = stored_digests(self._scope) if is_large and self._holds_thread else ()
            pieces = piece_rows(split_blobs(with_blobs, known))
            store_edit(document | {"key": self._key, "pieces": pieces})


class JobCheckpointer(CheckpointReader):
    """The saver of one attempt at a job. It writes through the journal, which the lease fences."""

    def __init__(
        self,
        journal: Journal,
        steps_are_running: Callable[[], bool],
        stamp: Mapping[str, Any],
        has_start_step: Callable[[], bool],
    ) -> None:
        """`stamp` is added to the metadata of each checkpoint."""
        job = journal.job
        super().__init__(job.working_key, str(job.thread_id or job.pk))
        self._journal = journal
        self._steps_are_running = steps_are_running
        self._stamp = stamp
        self._has_start_step = has_start_step
        # By checkpoint and then by path, the ids of the tasks that had asked before this attempt.
        self.waiting_tasks: dict[str, dict[str, str]] = {}

    def read_call_records(self) -> tuple[dict[str, CallRecord], dict[str, CallResult]]:
        return self._read(partial(read_records, self._key))

    def read_waiting_tasks(self, since: str) -> None:
        def read() -> Sequence[Any]:
            with checkpoint_pool().connection() as database:
                return database.execute(_WAITING_TASKS, (self._key, since)).fetchall()

        for row in self._read(read):
            tasks = self.waiting_tasks.setdefault(row["checkpoint_id"], {})
            tasks[row["task_path"]] = row["task_id"]

    @property
    def _is_empty(self) -> bool:
        """Spares a new job the look-up."""
        return not (self._journal.job.checkpoint_id or self._journal.job.shares_checkpoints)

    def put(
        self,
        config: RunnableConfig,
        checkpoint: Checkpoint,
        metadata: CheckpointMetadata,
        new_versions: ChannelVersions,
    ) -> RunnableConfig:
        row, blobs = checkpoint_rows(config, checkpoint, {**self._stamp, **metadata}, new_versions)
        self._journal.add_checkpoint(row, blobs)
        if self._must_store(row):
            self._journal.flush()
        return _place_of(checkpoint, config)

    def put_writes(
        self,
        config: RunnableConfig,
        writes: Sequence[tuple[str, Any]],
        task_id: str,
        task_path: str = "",
    ) -> None:
        self._journal.add_writes(write_rows(config, writes, task_id, task_path))
        if self._steps_are_running():  # Otherwise a checkpoint is about to follow.
            self._journal.flush()

    def get_tuple(self, config: RunnableConfig) -> CheckpointTuple | None:
        return None if self._is_empty else super().get_tuple(config)

    async def aput(
        self,
        config: RunnableConfig,
        checkpoint: Checkpoint,
        metadata: CheckpointMetadata,
        new_versions: ChannelVersions,
    ) -> RunnableConfig:
        row, blobs = checkpoint_rows(config, checkpoint, {**self._stamp, **metadata}, new_versions)
        await self._add(partial(self._journal.add_checkpoint, row), blobs)
        if self._must_store(row):
            await self._journal.aflush()
        return _place_of(checkpoint, config)

    async def aput_writes(
        self,
        config: RunnableConfig,
        writes: Sequence[tuple[str, Any]],
        task_id: str,
        task_path: str = "",
    ) -> None:
        await self._add(self._journal.add_writes, write_rows(config, writes, task_id, task_path))
        if self._steps_are_running():
            await self._journal.aflush()

    async def aget_tuple(self, config: RunnableConfig) -> CheckpointTuple | None:
        return None if self._is_empty else await super().aget_tuple(config)

    def _must_store(self, row: Row) -> bool:
        """The input's checkpoint is committed with the next, unless a node runs between them."""
        is_input = not row["ns"] and row["metadata"].get("source") == "input"
        return not (is_input and self._has_start_step())

    async def _add(self, add: Callable[[Sequence[Row]], None], rows: Sequence[Row]) -> None:
        def add_and_send() -> None:
            add(rows)
            self._journal.send()

        if sum(len(row["blob"]) for row in rows) > MOST_BYTES_ON_LOOP:
            await asyncio.to_thread(add_and_send)
        else:
            add(rows)

    def _read(self, read: Callable[[], T]) -> T:
        self._journal.flush()
        return through_outages(read)


def pending_interrupts(job: Job, checkpoint_id: str, *, before_job: bool = False) -> list[str]:
    """The ids of a checkpoint's interrupts; with `before_job`, only those of earlier jobs."""
    with checkpoint_pool().connection() as database:
        rows = database.execute(_INTERRUPTS, (job.working_key, checkpoint_id)).fetchall()
    return [
        interrupt.id
        for row in rows
        if not (before_job and row["job_id"] == job.pk)
        for interrupt in SERIALIZER.loads_typed((row["type"], row["blob"]))
    ]


def command_is_stored(job: Job) -> bool:
    """Whether an earlier attempt stored the `update` and `goto` of the job's command."""
    with checkpoint_pool().connection() as database:
        return bool(database.execute(_COMMAND_WRITES, (job.working_key, job.pk)).rowcount)


def _place_of(checkpoint: Checkpoint, parent: RunnableConfig) -> RunnableConfig:
    place = {name: parent["configurable"][name] for name in ("thread_id", "checkpoint_ns")}
    return {"configurable": place | {"checkpoint_id": checkpoint["id"]}}
