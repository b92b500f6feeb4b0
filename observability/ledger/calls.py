"""A job's nodes, tools and model calls, as fixed-size records inside its entry.

With a row for each call, a filtered report would have to join millions of them to their jobs.
Here the filter has chosen them already, and NumPy adds them up.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import psycopg
from django.core.exceptions import EmptyResultSet
from django.db import connection
from django.db.models import QuerySet
from numpy.typing import NDArray

from jobs.lib.money import from_nanodollars, to_nanodollars
from jobs.models import Span, SpanKind, SpanStatus
from jobs.search.properties import Properties
from jobs.search.terms import term
from observability.ledger.durations import Histogram, bin_of
from observability.ledger.models import CallName, Entry

# A stored format: a change needs a migration. `name` is the id of a `CallName`.
RECORD = np.dtype(
    [
        *(("name", "<i8"), ("nanodollars", "<i8"), ("duration", "<i2"), ("first_token", "<i2")),
        *(("calls", "u1"), ("errors", "u1"), ("unpriced_calls", "u1")),
    ]
)
NO_BIN = -(2**15)
# A kind of record that is no call: what was spent under one top-level node.
AGENT = "agent"
# These bound the memory of a sum.
ENTRIES_AT_ONCE, BYTES_AT_ONCE = 2000, 8_000_000
_JOINED = f"""
SELECT job_id IS NULL, string_agg(calls, '') FROM ({{entries}}) AS entry (id, job_id, calls)
GROUP BY 1, id / {ENTRIES_AT_ONCE}
"""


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

    @property
    def cost_usd(self) -> Decimal:
        return from_nanodollars(self.nanodollars)


def pack(job: Properties) -> tuple[bytes, set[tuple[str, str]]]:
    """The job's records, and the kinds and names that they stand for."""
    within, by_agent = _cost_within(job.spans), Counter[str]()
    records: list[tuple[Any, ...]] = []
    for kind, name, span in job.calls:
        # When an abandoned one ended is not known.
        seconds = None if span.status == SpanStatus.ABANDONED else span.duration_seconds
        bins = (NO_BIN if s is None else bin_of(s) for s in (seconds, span.first_token_seconds))
        erred = span.status == SpanStatus.ERROR
        records.append(((kind, name), within[span.pk], *bins, 1, erred, span.is_unpriced))
        if span.kind == SpanKind.MODEL:
            by_agent[span.agent] += within[span.pk]
    records += [
        ((AGENT, name), cost, NO_BIN, NO_BIN, 0, 0, 0) for name, cost in (+by_agent).items()
    ]
    packed = np.array([(term(*named), *rest) for named, *rest in records], RECORD)
    return packed.tobytes(), {named for named, *_ in records}


def sum_calls(entries: QuerySet[Entry]) -> dict[tuple[str, str], CallFigures]:
    """By kind and name."""
    sums: defaultdict[int, CallFigures] = defaultdict(CallFigures)
    for is_gone, records in _records_of(entries):
        ids, places = np.unique(records["name"], return_inverse=True)
        figures = [sums[each] for each in ids.tolist()]
        counted = {name: name for name in ("calls", "errors", "nanodollars", "unpriced_calls")}
        for name, column in (counted | ({"gone_calls": "calls"} if is_gone else {})).items():
            for each, total in zip(figures, np.bincount(places, records[column]), strict=True):
                setattr(each, name, getattr(each, name) + int(total))
        for name in ("duration", "first_token"):
            is_known = records[name] != NO_BIN
            pairs = (places[is_known] << 16) + records[name][is_known] - NO_BIN
            found, counts = np.unique(pairs, return_counts=True)
            for pair, count in zip(found.tolist(), counts.tolist(), strict=True):
                getattr(figures[pair >> 16], name)[(pair & 0xFFFF) + NO_BIN] += count
    return {(each.kind, each.name): sums[each.pk] for each in CallName.objects.filter(pk__in=sums)}


def _records_of(entries: QuerySet[Entry]) -> Iterator[tuple[bool, NDArray[np.void]]]:
    """In batches, each with whether its jobs are gone."""
    try:
        sql, parameters = entries.values_list("id", "job", "calls").query.sql_with_params()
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
