"""Stores the pieces of large values, and removes those that nothing uses any more.

A running job sends only the pieces that its scope lacks. So none is removed while one runs.
"""

from base64 import b64encode
from collections.abc import Collection, Container, Sequence
from functools import partial
from typing import Any
from uuid import UUID

import ormsgpack
from django.db import connection, transaction
from psycopg.rows import tuple_row

from jobs.errors import NotFound
from jobs.lib.json_values import size_of
from jobs.lib.plain_connections import checkpoint_pool
from jobs.lib.sweeping import sweep
from jobs.models import Job, Piece, Thread
from jobs.models.piece import MARK, REACHABLE, Reference, SharedObject, TooLarge, read_pieces
from jobs.models.thread import DRAFT
from jobs.pieces import cutting
from jobs.states import ACTIVE_STATUSES, JobStatus
from jobs.storage.checkpoint_rows import Row

# The `type` of a checkpoint's blob or write that holds the digest of its MessagePack.
IN_PIECES = "pieces"
SWEEPS_AT_ONCE = 1000
# From this size, a request asks which pieces are stored, so as to send only the others.
LARGE_BYTES = 1_000_000

NewPieces = dict[bytes, cutting.Piece]
TypedBlob = tuple[str, bytes]

_DIGESTS = "SELECT string_agg(digest, '') AS digests FROM jobs_piece WHERE scope = %s"

_OF_THREAD = f"""
SELECT blob FROM checkpoint_blobs WHERE thread_id = ANY(%(keys)s) AND type = '{IN_PIECES}'
UNION SELECT blob FROM checkpoint_writes WHERE thread_id = ANY(%(keys)s) AND type = '{IN_PIECES}'
UNION SELECT decode(value->'{MARK}'->>1, 'hex') FROM (
    SELECT "values" FROM jobs_thread WHERE id = %(thread)s
    UNION ALL SELECT output FROM jobs_job WHERE thread_id = %(thread)s
    UNION ALL SELECT unnest(ARRAY[draft.output, draft."values"])
    FROM jobs_draft AS draft JOIN jobs_job AS job ON job.id = draft.job_id
    WHERE job.thread_id = %(thread)s
    UNION ALL SELECT unnest(ARRAY[span.input, span.output])
    FROM jobs_span AS span JOIN jobs_job AS job ON job.id = span.job_id
    WHERE job.thread_id = %(thread)s
) AS shared(value) WHERE value->'{MARK}'->>0 = %(scope)s
"""

_SWEEP = f"""
WITH RECURSIVE {REACHABLE.format(roots=_OF_THREAD)}
DELETE FROM jobs_piece WHERE scope = %(scope)s AND digest = ANY(ARRAY(
    SELECT digest FROM jobs_piece WHERE scope = %(scope)s EXCEPT SELECT digest FROM reachable
))
"""


def stored_digests(scope: str) -> set[bytes]:
    with checkpoint_pool().connection() as database:
        (row,) = database.execute(_DIGESTS, [scope], binary=True)
    joined, size = row["digests"] or b"", cutting.DIGEST_BYTES
    return {joined[at : at + size] for at in range(0, len(joined), size)}


def split_blobs(rows: Sequence[Row], known: Container[bytes]) -> NewPieces:
    """Changes the rows: each gets its blob in base64, or its digest if it is large."""
    cutter = cutting.Cutter(known)
    for row in rows:
        blob = row["blob"]
        # LangGraph's special writes stay whole, since a later one may replace them.
        is_ordinary = row["type"] == "msgpack" and row.get("idx", 0) >= 0
        if is_ordinary and len(blob) >= cutting.SMALLEST_VALUE:
            row["type"], blob = IN_PIECES, cutter.split(blob)
        row["blob"] = b64encode(blob).decode()
    return cutter.new


def split_json(value: Any, known: Container[bytes]) -> tuple[bytes, NewPieces] | None:
    """None for a value that is better kept whole."""
    try:
        data = ormsgpack.packb(value)
    except TypeError:  # a number of more than 64 bits
        return None
    cutter = cutting.Cutter(known)
    return (cutter.split(data), cutter.new) if len(data) >= cutting.SMALLEST_VALUE else None


def shared_if_large(value: Any, scope: str) -> Any:
    """The value for a thread's `SharedJSONField`. The caller holds the thread's row."""
    if not isinstance(value, dict) or size_of(value) < LARGE_BYTES:
        return value
    known = Piece.objects.filter(scope=scope).values_list("digest", flat=True)
    cutter = cutting.Cutter(set(map(bytes, known)))
    try:
        root = cutter.split_object(value)
    except TypeError:  # a number of more than 64 bits
        return value
    rows = (Piece(scope=scope, digest=name, **new._asdict()) for name, new in cutter.new.items())
    Piece.objects.bulk_create(rows, batch_size=500, ignore_conflicts=True)
    return SharedObject(value, Reference(scope, root))


def piece_rows(new: NewPieces) -> list[Row]:
    """The pieces in the form that the statement of `jobs.storage.writer` takes."""
    return [
        {
            "digest": rf"\x{digest.hex()}",
            "body": b64encode(piece.body).decode(),
            "refs": [rf"\x{ref.hex()}" for ref in piece.refs],
        }
        for digest, piece in new.items()
    ]


def join_blobs(
    scope: str, blobs: Sequence[TypedBlob], most_bytes: int | None = None
) -> Sequence[TypedBlob]:
    """Each as LangGraph's serializer wrote it."""
    roots = {blob for kind, blob in blobs if kind == IN_PIECES}
    if not roots:
        return blobs
    with (
        checkpoint_pool().connection() as database,
        database.cursor(binary=True, row_factory=tuple_row) as cursor,
    ):
        found = read_pieces(cursor, scope, roots, most_bytes)
    if not found.keys() >= roots:
        raise NotFound("The checkpoint was deleted while it was being read.")
    whole, size = {}, 0
    for root in (blob for kind, blob in blobs if kind == IN_PIECES):
        if root not in whole:
            whole[root] = cutting.join(root, found)
        # Each use counts, as each is decoded on its own.
        if (size := size + len(whole[root])) > (most_bytes or size):
            raise TooLarge
    return [("msgpack", whole[blob]) if kind == IN_PIECES else (kind, blob) for kind, blob in blobs]


def delete_pieces(scopes: Collection[str]) -> None:
    Piece.objects.filter(scope__in=scopes).delete()


def sweep_soon(thread_ids: Collection[UUID]) -> None:
    """After the commit, or else later. The caller holds the threads' rows."""
    Thread.objects.filter(pk__in=thread_ids).update(has_unused_pieces=True)
    for thread_id in thread_ids:
        transaction.on_commit(partial(_sweep, thread_id), robust=True)


def sweep_pieces() -> None:
    """Delete the unused pieces of threads that were busy when they lost checkpoints or jobs."""
    due = Thread.objects.filter(has_unused_pieces=True).values_list("pk", flat=True)
    sweep(due[:SWEEPS_AT_ONCE], _sweep, noun="thread")


@transaction.atomic
def _sweep(thread_id: UUID) -> None:
    """The locks keep its jobs from starting, and its state from being edited or copied."""
    unfinished = Job.objects.filter(thread=thread_id, status__in=ACTIVE_STATUSES)
    resting = unfinished.exclude(status=JobStatus.RUNNING)
    held = list(
        resting.select_for_update(no_key=True, skip_locked=True).values_list("pk", flat=True)
    )
    due = Thread.objects.filter(pk=thread_id, has_unused_pieces=True)
    locked = due.select_for_update(no_key=True, skip_locked=True)
    scope = locked.values_list("checkpoint_key", flat=True).first()
    if scope and not unfinished.exclude(pk__in=held).exists():
        with connection.cursor() as cursor:
            keys = [scope, scope + DRAFT]
            cursor.execute(_SWEEP, {"scope": scope, "keys": keys, "thread": thread_id})
        due.update(has_unused_pieces=False)
