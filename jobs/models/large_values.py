"""Reads a list of rows whose JSON may be too large to hold all at once."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from django.core.exceptions import ObjectDoesNotExist
from django.db import models
from django.db.models.expressions import RawSQL
from django.db.models.query import ModelIterable

from jobs.models.piece import SharedJSONField

M = TypeVar("M", bound=models.Model)
T = TypeVar("T")

# The most JSON that comes with the rows of one list.
MOST_BYTES = 32 * 1024 * 1024
# A value of this size always does, as a query for each would take far longer.
SMALL_BYTES = 4096
# The annotation with a row's small values, and then the attribute with their names.
_SMALL = "_small_values"


def sparingly(rows: models.QuerySet[M], count: int, *related: str) -> models.QuerySet[M]:
    """As `rows`, but that a large JSON value is deferred, and so is only read if it is used.

    About `count` rows will be read. `related` names selected relations to treat likewise.
    """
    named, are_deferred = rows.query.deferred_loading
    columns = {
        path: column
        for path, column in _json_columns(rows.model, *related).items()
        if (path in named) != are_deferred
    }
    if not columns:
        return rows
    most = max(MOST_BYTES // (count * len(columns) or 1), SMALL_BYTES)
    spared: Any = rows.defer(*columns).annotate(**{_SMALL: _SmallValues(columns, most)})
    spared._iterable_class = _WithSmallValues
    return spared  # type: ignore[no-any-return]


def one_at_a_time(rows: Iterable[M]) -> Iterator[M]:
    """Each row is unloaded when the next is taken."""
    for row in rows:
        yield row
        unload(row)


def each_remaining(show: Callable[[M], T], rows: Iterable[M]) -> Iterator[T]:
    """Skips a row that is erased before its turn.

    Not for a page at an offset, which its client would then take for the last.
    """
    for row in one_at_a_time(rows):
        with suppress(ObjectDoesNotExist):
            yield show(row)


def unload(*rows: models.Model) -> None:
    """The rows, and those that they have reached, let go of their JSON, but for small values.

    It is read again if it is used.
    """
    waiting, seen = list(rows), set()
    while waiting:
        if (row := waiting.pop()) is None or id(row) in seen:
            continue
        seen.add(id(row))
        held = vars(row)
        for name in _json_fields(type(row)).keys() - held.get(_SMALL, ()):
            held.pop(name, None)
        waiting += row._state.fields_cache.values()
        for prefetched in held.get("_prefetched_objects_cache", {}).values():
            waiting += prefetched


def is_spared(row: models.Model) -> bool:
    """Whether it came through `sparingly`, so that its values may be read long after it was."""
    return _SMALL in vars(row)


class IfSmall(models.Func):
    """A column's JSON as text, which is empty if it has more than `most` bytes."""

    # The first size is as stored, and the second with no compression. PostgreSQL works out a
    # volatile column after it has sorted, so `random` keeps this from rows that are not returned.
    template = """CASE WHEN random() < 0 OR pg_column_size(%(expressions)s) > %(most)s
        OR pg_column_size(%(expressions)s #> '{}') > %(most)s THEN ''
        ELSE %(expressions)s::text END"""
    output_field = models.TextField()


class _SmallValues(RawSQL):
    """`IfSmall` of each column. As one expression, since Django takes long over each."""

    def __init__(self, columns: dict[str, str], most: int) -> None:
        each = (IfSmall.template % {"expressions": name, "most": most} for name in columns.values())
        super().__init__(f"ARRAY[{', '.join(each)}]", [])
        self.places = [path.rpartition("__")[::2] for path in columns]


class _WithSmallValues(ModelIterable):
    def __iter__(self) -> Iterator[Any]:
        selected: Any = self.queryset.query.annotations[_SMALL]
        for row in super().__iter__():
            texts, vars(row)[_SMALL] = vars(row)[_SMALL], []
            for (relation, name), text in zip(selected.places, texts, strict=True):
                holder: Any = getattr(row, relation) if relation else row
                if text == "":
                    continue
                field = _json_fields(holder.__class__)[name]
                if isinstance(field, SharedJSONField):
                    field.set_unjoined(holder, text)
                else:
                    vars(holder)[name] = text and json.loads(text)
                if name in vars(holder):
                    vars(holder).setdefault(_SMALL, []).append(name)
            yield row


@cache
def _json_columns(model: Any, *related: str) -> dict[str, str]:
    """By the path that `defer` takes, each as SQL."""
    tables = {"": model} | {f"{n}__": model._meta.get_field(n).related_model for n in related}
    return {
        prefix + name: f'"{each._meta.db_table}"."{field.column}"'
        for prefix, each in tables.items()
        for name, field in _json_fields(each).items()
    }


@cache
def _json_fields(model: Any) -> dict[str, models.JSONField]:
    fields = model._meta.concrete_fields
    return {field.name: field for field in fields if isinstance(field, models.JSONField)}
