"""Large values are stored in pieces, so that a message that many of them repeat is stored once.

`jobs.pieces.cutting` does the cutting, and `jobs.storage.pieces` removes what is no longer used.
"""

from collections.abc import Iterable, Iterator
from io import BytesIO
from itertools import islice
from typing import Any, TypeVar

import ormsgpack
from django.contrib.postgres.fields import ArrayField
from django.db import connection, models
from django.db.models import Q
from django.db.models.query_utils import DeferredAttribute
from psycopg import capabilities

from jobs.pieces import cutting

M = TypeVar("M", bound=models.Model)

# In a JSON column, the key of a reference: its value is the scope and the digest.
MARK = "$pieces"
# So many of a filter's keys pick the rows that are worth joining. More only slow the query.
_NARROWING_KEYS = 8
# On a row, its columns' references that are yet to be followed.
UNJOINED = "_unjoined"

# One look-up in the index for each piece, however many the scope has.
REACHABLE = """
reachable AS (
    SELECT digest, body, refs FROM jobs_piece
    WHERE scope = %(scope)s AND digest = ANY(ARRAY({roots}))
    UNION
    SELECT piece.* FROM reachable, unnest(refs) AS ref, LATERAL (
        SELECT digest, body, refs FROM jobs_piece WHERE scope = %(scope)s AND digest = ref OFFSET 0
    ) AS piece
)
"""
_READ = f"""
WITH RECURSIVE {REACHABLE.format(roots="SELECT unnest(%(roots)s::bytea[])")}
SELECT * FROM reachable
"""
# Past so many they are streamed, which is slower to start, but leaves no copy of all in libpq.
_PIECES_AT_ONCE = 2000
_READ_FEW = f"{_READ} LIMIT {_PIECES_AT_ONCE}"
# It stops at the piece that passes the limit.
_READ_SOME = f"""{_READ} LIMIT (
    SELECT count FROM (
        SELECT count(*) OVER so_far, sum(octet_length(body)) OVER so_far
        FROM reachable WINDOW so_far AS (ROWS UNBOUNDED PRECEDING)
    ) AS read WHERE sum > %(most)s LIMIT 1
)
"""


class TooLarge(Exception):
    """More bytes than a reader has room for."""


class Piece(models.Model):
    pk = models.CompositePrimaryKey("scope", "digest")
    # Nothing is shared between scopes, so erasing one can neither break nor betray another.
    scope = models.TextField(help_text="The checkpoint key of its thread or job.")
    digest = models.BinaryField()
    body = models.BinaryField()
    refs = ArrayField(models.BinaryField())

    def __str__(self) -> str:
        return bytes(self.digest).hex()


def read_pieces(
    cursor: Any, scope: str, roots: Iterable[bytes], most_bytes: int | None = None
) -> dict[bytes, cutting.Piece]:
    """All that these values are joined from."""
    named = {"scope": scope, "roots": list(roots), "most": most_bytes}
    rows = cursor.execute(_READ_SOME if most_bytes else _READ_FEW, named).fetchall()
    if most_bytes and sum(len(body) for _, body, _ in rows) > most_bytes:
        raise TooLarge
    if not most_bytes and len(rows) == _PIECES_AT_ONCE:
        size = 100 if capabilities.has_stream_chunked() else 1
        rows = _in_one_buffer(cursor.stream(_READ, named, size=size))
    return {digest: cutting.Piece(body, refs) for digest, body, refs in rows}


def _in_one_buffer(rows: Iterable[Any]) -> Iterator[Any]:
    """Its memory goes back to the system as soon as it is freed. That of small bodies does not."""
    buffer = BytesIO()
    places = [(digest, buffer.tell(), buffer.write(body), refs) for digest, body, refs in rows]
    view = memoryview(buffer.getvalue())
    return ((digest, view[at : at + size], refs) for digest, at, size, refs in places)


class Reference(dict[str, Any]):
    """What a `SharedJSONField` holds for a value whose pieces are stored."""

    def __init__(self, scope: str, digest: bytes) -> None:
        super().__init__({MARK: [scope, digest.hex()]})


class SharedObject(dict[str, Any]):
    """An object whose pieces are stored. It reads as itself, and is saved as a reference."""

    def __init__(self, value: dict[str, Any], reference: Reference) -> None:
        super().__init__(value)
        sizes = {name: len(ormsgpack.packb(each)) for name, each in value.items()}
        self.size = sum(sizes.values())
        # Small members stay beside it, where SQL can filter on them.
        self.stored = {
            name: MARK if sizes[name] >= cutting.SMALLEST_VALUE else each
            for name, each in value.items()
        } | reference


def as_stored(value: Any) -> Any:
    """A user's own object with the mark is wrapped, or it could pass for a reference."""
    if isinstance(value, SharedObject):
        return value.stored
    if isinstance(value, dict) and MARK in value and not isinstance(value, Reference):
        return {MARK: {"value": value}}
    return value


class _JoinedWhenUsed(DeferredAttribute):
    def __get__(self, instance: Any, cls: Any = None) -> Any:
        field: Any = self.field
        text = instance and vars(instance).get(UNJOINED, {}).pop(field.attname, None)
        # If its pieces have been swept since, the column is read again.
        if text and (value := field.from_db_value(text, None, connection)) is not None:
            vars(instance)[field.attname] = value
        return super().__get__(instance, cls)


class SharedJSONField(models.JSONField):
    """Reads as any JSON field, also where the row holds a reference to pieces."""

    descriptor_class = _JoinedWhenUsed

    def set_unjoined(self, row: models.Model, text: str | None) -> None:
        """Gives a deferred field the column's text. Its pieces are only read if it is used."""
        if text and MARK in text:
            vars(row).setdefault(UNJOINED, {})[self.attname] = text
        else:
            vars(row)[self.attname] = self.from_db_value(text, None, connection)

    def get_db_prep_save(self, value: Any, connection: Any) -> Any:
        return super().get_db_prep_save(as_stored(value), connection)

    def from_db_value(self, value: Any, expression: Any, connection: Any) -> Any:
        value = super().from_db_value(value, expression, connection)
        match value.get(MARK) if isinstance(value, dict) else None:
            case {"value": wrapped}:
                return wrapped
            case [str(scope), str(digest)]:
                root = bytes.fromhex(digest)
                with connection.cursor() as cursor:
                    found = read_pieces(cursor, scope, [root])
                if not found:  # It was pruned since its row was read.
                    return None
                joined = cutting.join(root, found)
                del found
                return ormsgpack.unpackb(joined)
        return value


def containing(rows: models.QuerySet[M], field: str, part: dict[str, Any]) -> models.QuerySet[M]:
    """As `FIELD__contains`, which cannot see into the members that are in pieces."""
    lookup = f"{field}__contains"
    maybe = rows.filter(**{f"{field}__has_key": MARK}).exclude(**{lookup: part})
    for name, value in islice(part.items(), _NARROWING_KEYS):
        maybe = maybe.filter(Q(**{lookup: {name: value}}) | Q(**{lookup: {name: MARK}}))
    joined = maybe.values_list("pk", field).iterator(chunk_size=100)
    # A loop's variable would keep each state while the next is read.
    found = list(filter(None, map(lambda row: _contains(row[1], part) and row[0], joined)))  # noqa: C417
    return rows.filter(Q(**{lookup: part}) | Q(pk__in=found))


def _contains(whole: Any, part: Any) -> bool:
    if isinstance(part, dict) and isinstance(whole, dict):
        return all(name in whole and _contains(whole[name], each) for name, each in part.items())
    if isinstance(part, list) and isinstance(whole, list):
        inner = [item for item in whole if isinstance(item, dict | list)]
        plain = {_typed(item) for item in whole if not isinstance(item, dict | list)}
        return all(
            any(_contains(item, each) for item in inner)
            if isinstance(each, dict | list)
            else _typed(each) in plain
            for each in part
        )
    return _typed(whole) == _typed(part)


def _typed(value: Any) -> tuple[bool, Any]:
    """To Python, True is 1."""
    return isinstance(value, bool), value
