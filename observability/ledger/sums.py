"""The figures of any set of entries. Each is defined here, and nowhere else."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from operator import add
from typing import Any

from django.contrib.postgres.fields import ArrayField
from django.db import connection, transaction
from django.db.models import (
    Aggregate,
    Count,
    DateTimeField,
    F,
    FloatField,
    Func,
    Q,
    QuerySet,
    Sum,
    TextField,
    Value,
)
from django.db.models.fields.json import KeyTextTransform
from django.db.models.functions import Cast, Coalesce

from jobs.lib.money import from_nanodollars
from jobs.states import JobStatus
from observability.ledger.durations import Histogram
from observability.ledger.models import SEPARATOR, Entry

Entries = QuerySet[Entry]

_SUMS = {
    "jobs": Sum("weight"),
    "gone_jobs": Sum("weight", filter=Q(job=None)),
    "failed": Sum("weight", filter=Q(status=JobStatus.FAILED)),
    "cancelled": Sum("weight", filter=Q(status=JobStatus.CANCELLED)),
    # PostgreSQL sums a bigint as a slow decimal. A float is as exact up to nine million dollars.
    **{name: Sum(Cast(name, FloatField())) for name in ("nanodollars", "tokens")},
    **{name: Sum(name) for name in ("unpriced_calls", "thumbs_up", "thumbs_down")},
}
# PostgreSQL cannot tell how few groups an expression makes, and would sort all rows to find them.
# Compiling the query, or sharing it among processes, costs more than it saves.
_PLANNING = """
SET LOCAL enable_sort = off; SET LOCAL work_mem = '64MB';
SET LOCAL jit = off; SET LOCAL max_parallel_workers_per_gather = 0
"""


@dataclass
class Figures:
    jobs: int = 0
    # Those of them that have since been pruned or erased.
    gone_jobs: int = 0
    failed: int = 0
    cancelled: int = 0
    nanodollars: int = 0
    tokens: int = 0
    unpriced_calls: int = 0
    thumbs_up: int = 0
    thumbs_down: int = 0

    def __add__(self, other: "Figures") -> "Figures":
        return Figures(*map(add, vars(self).values(), vars(other).values()))

    @property
    def completed(self) -> int:
        return self.jobs - self.failed - self.cancelled

    @property
    def cost_usd(self) -> Decimal:
        return from_nanodollars(self.nanodollars)

    @property
    def cost_per_job_usd(self) -> Decimal:
        return self.cost_usd / (self.jobs or 1)

    @property
    def error_rate(self) -> float:
        return self.failed / (self.jobs or 1)


@contextmanager
def summing() -> Iterator[None]:
    """Around queries that group many entries."""
    with transaction.atomic():
        connection.cursor().execute(_PLANNING)
        yield


def total(entries: Entries) -> Figures:
    sums = entries.aggregate(**{f"sum_{name}": each for name, each in _SUMS.items()})
    return _figures(sums.values())


def totals_by(
    entries: Entries, *keys: Any, top: str | None = None, limit: int | None = None
) -> dict[Any, Figures]:
    """By a field or an expression, or by a tuple for several. `top` is the figure to rank by."""
    named = {f"key_{at}": F(key) if isinstance(key, str) else key for at, key in enumerate(keys)}
    sums = {f"sum_{name}": each for name, each in _SUMS.items()}
    rows = entries.values(**named).annotate(**sums).values_list(*named, *sums)
    if top:
        rows = rows.order_by(Coalesce(f"sum_{top}", 0).desc(), *named)[:limit]
    count = len(keys)
    return {(row[:count] if count > 1 else row[0]): _figures(row[count:]) for row in rows}


def totals_and_durations(
    entries: Entries, key: Any
) -> tuple[dict[Any, Figures], defaultdict[Any, Histogram]]:
    """As `totals_by`, and in the same pass how long the completed jobs took."""
    totals: defaultdict[Any, Figures] = defaultdict(Figures)
    durations: defaultdict[Any, Histogram] = defaultdict(Counter)
    for (value, number), figures in totals_by(entries, key, "duration_bin").items():
        totals[value] += figures
        if number is not None:
            durations[value][number] = figures.jobs
    return dict(totals), durations


def job_count(entries: Entries) -> int:
    count: int = entries.aggregate(jobs=_SUMS["jobs"])["jobs"] or 0
    return count


def hindered_jobs(entries: Entries) -> dict[str, int]:
    """By graph, how many had a model call that their budget held up or changed."""
    hindered = entries.filter(is_hindered=True).values("graph").order_by("graph")
    return dict(hindered.annotate(jobs=_SUMS["jobs"]).values_list("graph", "jobs"))


def exact_percentile(entries: Entries, percent: int) -> tuple[int, float | None]:
    """How many of the jobs have a known run time, and that percentile of them by nearest rank."""
    template = f"percentile_disc({percent / 100}) WITHIN GROUP (ORDER BY %(expressions)s)"
    seconds = Aggregate("run_seconds", template=template, output_field=FloatField())
    found = entries.aggregate(size=Count("run_seconds"), seconds=seconds)
    return found["size"], found["seconds"]


def thumbs_given(entries: Entries, start: datetime, end: datetime) -> Counter[bool]:
    """By whether they point up. These go by their own time, however long ago their job ended."""
    first, last = start.timestamp(), end.timestamp()
    rated = entries.filter(rated_at__gte=start).values_list("thumbs", flat=True)
    return Counter(is_up for thumbs in rated for at, is_up in thumbs or () if first <= at <= last)


def start_of(step: timedelta) -> Func:
    """The UTC hour or day in which a job counts: that of its end."""
    origin = Value(datetime(2000, 1, 1, tzinfo=UTC))
    return Func(
        Value(step), "finished_at", origin, function="date_bin", output_field=DateTimeField()
    )


def each_value_of(group: str) -> Func:
    """A key by which a job counts under each of its values in `groups`, or else under ""."""
    joined = KeyTextTransform(group, "groups")
    texts = ArrayField(TextField())
    values = Func(joined, Value(SEPARATOR), function="string_to_array", output_field=texts)
    return _Unnest(Coalesce(values, Value([""]), output_field=texts), output_field=TextField())


class _Unnest(Func):
    function = "unnest"
    set_returning = True


def _figures(sums: Iterable[Any]) -> Figures:
    return Figures(*(int(each or 0) for each in sums))
