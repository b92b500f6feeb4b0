"""A job's nodes, tools and model calls, as fixed-size records inside its entry.

With a row for each call, a filtered report would have to join millions of them to their jobs.
Here the filter has chosen them already, and NumPy adds them up.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import compress
from operator import add
from typing import Any, Literal
from uuid import UUID

import numpy as np
import psycopg
from django.core.exceptions import EmptyResultSet
from django.db import connection
from django.db.models import QuerySet
from numpy.typing import NDArray

from jobs.lib.money import from_nanodollars, to_nanodollars
from jobs.lib.prepared import execute_prepared
from jobs.models import Span, SpanKind, SpanStatus
from jobs.search.properties import Properties
from jobs.search.terms import term
from observability.ledger.durations import Histogram, bin_of
from observability.ledger.models import CallName, Entry

# A stored format: a change needs a migration. `name` is the id of a `CallName`.
RECORD = np.dtype(
    [
        *(("name", "<u4"), ("nanodollars", "<i8")),
        *(("duration", "<i2"), ("first_token", "<i2"), ("flags", "u1")),
    ]
)
NO_BIN = -(2**15)
# By the figure that counts the records with that flag.
FLAGS = {"calls": 1, "errors": 2, "unpriced_calls": 4}
# The kind of name under which `spend` has a top-level node.
AGENT = "agent"
# These bound the memory of a sum.
ENTRIES_AT_ONCE, BYTES_AT_ONCE = 500, 4_000_000
_JOINED = f"""
SELECT job_id IS NULL, string_agg(records, '') FROM ({{entries}}) AS entry (id, job_id, records)
GROUP BY 1, id / {ENTRIES_AT_ONCE}
"""

# A kind and a name.
Name = tuple[str, str]
Column = Literal["calls", "spend"]


@dataclass
class CallFigures:
    calls: int = 0
    # Made by jobs that have since been pruned or erased.
    gone_calls: int = 0
    errors: int = 0
    nanodollars: int = 0
    unpriced_calls: int = 0
    duration: Histogram = field(default_factory=Counter)
    first_token: Histogram = field(default_factory=Counter)

    def __add__(self, other: "CallFigures") -> "CallFigures":
        return CallFigures(*map(add, vars(self).values(), vars(other).values()))

    @property
    def cost_usd(self) -> Decimal:
        return from_nanodollars(self.nanodollars)


def pack(job: Properties, known: dict[Name, int]) -> dict[str, bytes]:
    """The entry's two columns of records. `known` gains the ids of the names that they use."""
    within, spent = _cost_within(job.spans), Counter[Name]()
    calls: list[tuple[Any, ...]] = []
    for kind, name, span in job.calls:
        # When an abandoned one ended is not known.
        seconds = None if span.status == SpanStatus.ABANDONED else span.duration_seconds
        bins = (NO_BIN if s is None else bin_of(s) for s in (seconds, span.first_token_seconds))
        flags = compress(FLAGS.values(), (True, span.status == SpanStatus.ERROR, span.is_unpriced))
        calls.append(((kind, name), within[span.pk], *bins, sum(flags)))
        if span.kind == SpanKind.MODEL and (cost := within[span.pk]):
            spent.update({(kind, name): cost, (AGENT, span.agent): cost})
    spend = [(name, cost, NO_BIN, NO_BIN, 0) for name, cost in spent.items()]
    known |= _ids_of({name for name, *_ in calls}.union(spent) - known.keys())

    def packed(records: list[Any]) -> bytes:
        return np.array([(known[name], *rest) for name, *rest in records], RECORD).tobytes()

    return {"calls": packed(calls), "spend": packed(spend)}


def sum_calls(entries: QuerySet[Entry], column: Column = "calls") -> dict[Name, CallFigures]:
    sums: defaultdict[int, CallFigures] = defaultdict(CallFigures)
    for is_gone, records in _records_of(entries, column):
        names, flags = records["name"].astype(np.intp), records["flags"].astype(np.intp)
        for name, flag, count in _count_pairs(names, flags):
            figures = sums[name]
            for figure in (figure for figure, bit in FLAGS.items() if flag & bit):
                setattr(figures, figure, getattr(figures, figure) + count)
            figures.gone_calls += count if is_gone and flag & FLAGS["calls"] else 0
        costs = np.bincount(names, records["nanodollars"])
        for name in np.flatnonzero(costs).tolist():
            sums[name].nanodollars += int(costs[name])
        for time in ("duration", "first_token") if column == "calls" else ():
            for name, number, count in _count_pairs(names, records[time].astype(np.intp) - NO_BIN):
                if number:
                    getattr(sums[name], time)[number + NO_BIN] += count
    found: defaultdict[Name, CallFigures] = defaultdict(CallFigures)
    for each in CallName.objects.filter(pk__in=sums):  # Erased names are all alike.
        found[each.kind, each.name] += sums[each.pk]
    return dict(found)


def _count_pairs(names: NDArray[np.intp], numbers: NDArray[np.intp]) -> Iterator[tuple[int, ...]]:
    """Each name and number (of 16 bits) that occur together, and how often."""
    pairs, counts = np.unique(names << 16 | numbers, return_counts=True)
    return zip((pairs >> 16).tolist(), (pairs & 0xFFFF).tolist(), counts.tolist(), strict=True)


def _ids_of(names: set[Name]) -> dict[Name, int]:
    by_digest = {term(*name): name for name in names}
    ids = dict(_stored_names(list(by_digest))) if names else {}
    if missing := sorted(by_digest.keys() - ids.keys()):
        # In one order, as two jobs that bring the same new names wait for each other.
        new = [CallName(digest=d, kind=by_digest[d][0], name=by_digest[d][1]) for d in missing]
        CallName.objects.bulk_create(new, ignore_conflicts=True)
        ids |= _stored_names(missing)
    return {name: ids[digest] for digest, name in by_digest.items()}


def _stored_names(digests: list[int]) -> list[tuple[int, int]]:
    query = "SELECT digest, id FROM ledger_callname WHERE digest = ANY($1::bigint[])"
    return execute_prepared(query, [digests])


def _records_of(
    entries: QuerySet[Entry], column: Column
) -> Iterator[tuple[bool, NDArray[np.void]]]:
    """In batches, each with whether its jobs are gone."""
    try:
        sql, parameters = entries.values_list("id", "job", column).query.sql_with_params()
    except EmptyResultSet:
        return
    statement = connection.ops.compose_sql(_JOINED.format(entries=sql), parameters)  # type: ignore[attr-defined]
    batches = {False: bytearray(), True: bytearray()}
    # Django's own cursors cannot ask for binary, and would get each byte as two hex digits.
    with connection.wrap_database_errors, psycopg.Cursor(connection.connection) as cursor:
        for is_gone, records in cursor.stream(statement, binary=True):
            batches[is_gone] += records
            if len(batches[is_gone]) > BYTES_AT_ONCE:
                yield is_gone, np.frombuffer(batches[is_gone], RECORD)
                batches[is_gone] = bytearray()
    yield from ((is_gone, np.frombuffer(rest, RECORD)) for is_gone, rest in batches.items())


def _cost_within(spans: list[Span]) -> Counter[UUID]:
    """A node or a tool costs what the model calls inside it do."""
    by_id, spent = {span.pk: span for span in spans}, Counter[UUID]()
    for call in spans:
        if cost := to_nanodollars(call.cost_usd or Decimal(0)):
            spent[call.pk] += cost
            seen, above = {call.pk}, call.parent_id
            while above in by_id and above not in seen:
                seen.add(above)
                spent[above] += cost if by_id[above].kind != SpanKind.MODEL else 0
                above = by_id[above].parent_id
    return spent
