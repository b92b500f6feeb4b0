"""Everything that a run writes, stored by one statement that only the lease's holder can make.

A step's checkpoint, its writes, its spans and the cost so far go in together. So they cannot
disagree after a crash, a step costs one round trip, and a worker that was fenced off changes
nothing. The statement may be repeated after an outage: it sets the cost, and never adds to it.
"""

import json
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

from jobs import signals
from jobs.models import EventKind, Job, Span
from jobs.runtime.db import checkpoint_pool, through_outages
from jobs.runtime.leases import Lease, LeaseLost, lease_duration

Row = dict[str, Any]

_SPAN_COLUMNS = [column.attname for column in Span._meta.concrete_fields]
_SPAN_UPDATES = ", ".join(
    f'"{column}" = EXCLUDED."{column}"'
    for column in _SPAN_COLUMNS
    if column not in ("id", "job_id", "input")
)

_STORE = f"""
WITH batch AS MATERIALIZED (SELECT %(batch)s::jsonb AS doc),
job AS (
    UPDATE jobs_job SET
        running_cost_usd = (doc->>'running_cost_usd')::numeric,
        cost_budget_exceeded = (doc->>'cost_budget_exceeded')::boolean,
        checkpoint_id = doc->>'checkpoint_id',
        lease_expires_at = now() + %(duration)s
    FROM batch WHERE id = %(job)s AND lease = %(lease)s
    RETURNING id, requested_action, doc
), stored_blobs AS (
    INSERT INTO checkpoint_blobs (thread_id, checkpoint_ns, channel, version, type, blob)
    SELECT job.id, r.ns, r.channel, r.version, r.type, decode(r.blob, 'base64')
    FROM job, jsonb_to_recordset(doc->'blobs')
        AS r(ns text, channel text, version text, type text, blob text)
    ON CONFLICT DO NOTHING
), stored_checkpoints AS (
    INSERT INTO checkpoints
        (thread_id, checkpoint_ns, checkpoint_id, parent_checkpoint_id, checkpoint, metadata)
    SELECT job.id, r.ns, r.id, r.parent, r.checkpoint, r.metadata
    FROM job, jsonb_to_recordset(doc->'checkpoints')
        AS r(ns text, id text, parent text, checkpoint jsonb, metadata jsonb)
    ON CONFLICT (thread_id, checkpoint_ns, checkpoint_id)
    DO UPDATE SET checkpoint = EXCLUDED.checkpoint, metadata = EXCLUDED.metadata
), stored_writes AS (
    INSERT INTO checkpoint_writes
        (thread_id, checkpoint_ns, checkpoint_id, task_id, task_path, idx, channel, type, blob)
    SELECT job.id, r.ns, r.checkpoint, r.task, r.path, r.idx, r.channel, r.type,
        decode(r.blob, 'base64')
    FROM job, jsonb_to_recordset(doc->'writes') AS r(
        ns text, checkpoint text, task text, path text, idx int, channel text, type text, blob text
    )
    ON CONFLICT (thread_id, checkpoint_ns, checkpoint_id, task_id, idx)
    DO UPDATE SET channel = EXCLUDED.channel, type = EXCLUDED.type, blob = EXCLUDED.blob
    WHERE EXCLUDED.idx < 0
), stored_spans AS (
    INSERT INTO jobs_span
    SELECT r.* FROM job, jsonb_populate_recordset(NULL::jobs_span, doc->'spans') AS r
    ON CONFLICT (id) DO UPDATE SET {_SPAN_UPDATES}
), stored_events AS (
    INSERT INTO jobs_event (job_id, kind, data)
    SELECT job.id, r.kind, r.data
    FROM job, jsonb_to_recordset(doc->'events') AS r(kind text, data jsonb)
)
SELECT requested_action FROM job
"""


@dataclass
class _Batch:
    """Rows by key, since one statement may touch each row only once."""

    opened_at: float = field(default_factory=time.monotonic)
    blobs: list[Row] = field(default_factory=list)
    checkpoints: dict[tuple[str, str], Row] = field(default_factory=dict)
    writes: dict[tuple[str, str, str, int], Row] = field(default_factory=dict)
    spans: dict[object, Row] = field(default_factory=dict)
    events: list[Row] = field(default_factory=list)
    ended: list[Span] = field(default_factory=list)


class Journal:
    """Collects a run's rows from any thread, and stores them on `flush`.

    The job's cost, budget flag and checkpoint id are read from `job` at each flush.
    """

    def __init__(self, job: Job, lease: Lease, on_stored: Callable[[str], None]) -> None:
        """`on_stored` is told after each flush which action, if any, a person has requested."""
        self.job = job
        self.lease = lease
        self._on_stored = on_stored
        self._pending: _Batch | None = None
        self._pending_lock = threading.RLock()
        self._flush_lock = threading.Lock()

    def together(self) -> AbstractContextManager[object]:
        """What is added or changed inside this block is stored by the same flush."""
        return self._pending_lock

    def add_checkpoint(self, checkpoint: Row, blobs: list[Row]) -> None:
        with self._pending_lock:
            batch = self._batch()
            batch.checkpoints[checkpoint["ns"], checkpoint["id"]] = checkpoint
            batch.blobs += blobs
            if not checkpoint["ns"]:
                self.job.checkpoint_id = checkpoint["id"]

    def add_writes(self, writes: list[Row]) -> None:
        with self._pending_lock:
            pending = self._batch().writes
            for write in writes:
                key = (write["ns"], write["checkpoint"], write["task"], write["idx"])
                # As in LangGraph's saver, only its own special writes replace an earlier one.
                if write["idx"] < 0 or key not in pending:
                    pending[key] = write

    def add_span(self, span: Span, event: tuple[EventKind, Row] | None = None) -> None:
        row = {column: span.__dict__[column] for column in _SPAN_COLUMNS}
        with self._pending_lock:
            batch = self._batch()
            batch.spans[span.pk] = row
            if span.ended_at is not None:
                batch.ended.append(span)
            if event:
                batch.events.append({"kind": event[0], "data": event[1]})

    def touch(self) -> None:
        """Have the next flush store the job's own fields, even with no row to go with them."""
        with self._pending_lock:
            self._batch()

    def confirm_lease(self) -> None:
        """Raise `LeaseLost` before new work begins on a job that has gone to another worker."""
        self.lease.check()
        if self.lease.is_in_doubt:
            self.touch()
            self.flush()

    def pending_seconds(self) -> float:
        batch = self._pending
        return time.monotonic() - batch.opened_at if batch else 0

    def flush(self) -> None:
        """Return once all that was added is stored. Waits out an outage; raises `LeaseLost`."""
        with self._flush_lock:
            self.lease.check()
            with self._pending_lock:
                batch, self._pending = self._pending, None
                if batch is None:
                    return
                document = self._document(batch)
            encoded = json.dumps(document, default=str, ensure_ascii=False)
            action = through_outages(lambda: self._store(encoded))
        self._on_stored(action)
        for span in batch.ended:
            signals.span_ended.announce(Job, job=self.job, span=span)

    def _batch(self) -> _Batch:
        if self._pending is None:
            self._pending = _Batch()
        return self._pending

    def _document(self, batch: _Batch) -> Row:
        return {
            "running_cost_usd": self.job.running_cost_usd,
            "cost_budget_exceeded": self.job.cost_budget_exceeded,
            "checkpoint_id": self.job.checkpoint_id,
            "blobs": batch.blobs,
            "checkpoints": list(batch.checkpoints.values()),
            "writes": list(batch.writes.values()),
            "spans": list(batch.spans.values()),
            "events": batch.events,
        }

    def _store(self, batch: str) -> str:
        self.lease.check()
        params = {"batch": batch, "job": self.job.pk, "lease": self.lease.token}
        asked_at = time.monotonic()
        with checkpoint_pool().connection() as database:
            row = database.execute(_STORE, params | {"duration": lease_duration()}).fetchone()
        if row is None:
            self.lease.lost.set()
            raise LeaseLost
        self.lease.renewed_at = asked_at
        return str(row["requested_action"])
