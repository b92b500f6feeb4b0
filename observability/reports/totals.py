"""Keeps the totals equal to the sum of the finished production jobs that exist.

The indexer hands over each job that is new, changed or gone, and holds its lock meanwhile.
Besides days, there are totals for the last 1, 7, 30 and 90 days. With those, the top of a ranking
is the start of an index, however many customers there are.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from datetime import UTC, date, timedelta
from typing import Any, NamedTuple
from uuid import UUID

from django.db import transaction
from django.db.models import BigIntegerField, Field, Func, Value
from django.db.models.functions import Cast
from django.db.models.signals import post_delete, post_save
from django.utils import timezone

from jobs.models import Job, Purpose
from jobs.review.signals import feedback_given
from jobs.search.filters import matching
from jobs.search.indexing import Record, index_all_anew, jobs_indexed, lock_index, mark_changed
from observability.reports.counts import Counts, count_job, parts_of, without_zeros
from observability.reports.models import (
    RANKED,
    CountedJob,
    KeptFilter,
    MetadataKey,
    Total,
    WindowEnd,
)
from observability.reports.scores import SOURCES
from observability.reports.sightings import SIGHTED, forget_sightings, note_sightings

WINDOWS = (1, 7, 30, 90)
DAY = timedelta(days=1)
ROWS_PER_WRITE = 2000
_COUNTED_FIELDS = ("day", "finished_at", "graph", "release", "counts", "groups", "calls", "filters")


class Key(NamedTuple):
    window: int
    dimension: str
    value: str
    day: date | None = None
    graph: str = ""
    release: str = ""
    filter: int = 0

    @property
    def id(self) -> UUID:
        return UUID(bytes=hashlib.sha256(json.dumps(self, default=str).encode()).digest()[:16])


Changes = defaultdict[Key, Counts]


def connect_receivers() -> None:
    jobs_indexed.connect(_count_anew)
    feedback_given.connect(_rated)
    post_save.connect(_keys_changed, sender=MetadataKey)
    post_delete.connect(_keys_changed, sender=MetadataKey)


def today() -> date:
    return timezone.now().astimezone(UTC).date()


def counts_of(total: Total) -> Counts:
    return Counts(total.other_counts | {name: getattr(total, name) for name in RANKED})


def move_windows() -> None:
    """The scheduler's task: after midnight, each window loses its oldest day."""
    while WindowEnd.objects.filter(day__lt=today()).exists():
        with transaction.atomic():
            lock_index()
            if (end := WindowEnd.objects.get()).day < today():
                end.day += DAY
                end.save()
                for window in WINDOWS:
                    _drop_day(window, end.day - window * DAY)


def count_under(filter: int, jobs: list[CountedJob]) -> None:
    """Adds jobs that are counted already to a kept filter's totals. Hold the index's lock."""
    changes: Changes = defaultdict(Counts)
    for job in jobs:
        for key, counts in _day_parts(job, [filter]):
            changes[key].update(counts)
    _apply(changes)
    note_sightings([(job, filter) for job in jobs], {})
    marked = Func(
        "filters",
        Cast(Value(filter), BigIntegerField()),
        function="array_append",
        output_field=Field(),
    )
    CountedJob.objects.filter(pk__in=[job.pk for job in jobs]).update(filters=marked)


def _day_parts(job: CountedJob, filters: list[int]) -> Iterator[tuple[Key, Mapping[str, int]]]:
    for dimension, value, counts in parts_of(job):
        for filter in filters:
            yield Key(0, dimension, value, job.day, job.graph, job.release, filter), counts


def _drop_day(window: int, day: date) -> None:
    changes: Changes = defaultdict(Counts)
    for total in Total.objects.filter(window=0, filter=0, day=day).iterator(ROWS_PER_WRITE):
        changes[Key(window, total.dimension, total.value)].subtract(counts_of(total))
        if len(changes) == ROWS_PER_WRITE:
            _apply(changes)
            changes.clear()
    _apply(changes)


def _rated(*, job: Job, **kwargs: Any) -> None:
    mark_changed(job.pk)


def _keys_changed(**kwargs: Any) -> None:
    index_all_anew()


def _count_anew(*, job_ids: Collection[UUID], records: list[Record], **kwargs: Any) -> None:
    records = [r for r in records if r.job.finished_at and r.job.purpose == Purpose.PRODUCTION]
    old, new = CountedJob.objects.in_bulk(list(job_ids)), _counted(records)
    for job_id in old.keys() & new.keys():
        if all(getattr(old[job_id], f) == getattr(new[job_id], f) for f in _COUNTED_FIELDS):
            del old[job_id], new[job_id]
    if not (old or new):
        return
    changes: Changes = defaultdict(Counts)
    for jobs, apply in ((old, Counts.subtract), (new, Counts.update)):
        for job in jobs.values():
            for key, counts in _day_parts(job, [0, *job.filters]):
                apply(changes[key], counts)
    end = WindowEnd.objects.get_or_create(pk=1, defaults={"day": today()})[0].day
    for key, change in list(changes.items()):
        for window in WINDOWS:
            if key.day and not key.filter and (end - key.day).days < window:
                changes[Key(window, key.dimension, key.value)].update(change)
    emptied = _apply(changes)
    if old:
        CountedJob.objects.filter(pk__in=old).delete()
    CountedJob.objects.bulk_create(new.values())
    details = {record.cause.key: record.cause._asdict() for record in records if record.cause}
    note_sightings([(job, each) for job in new.values() for each in (0, *job.filters)], details)
    forget_sightings([key.value for key in emptied if key.dimension in SIGHTED])


def _counted(records: list[Record]) -> dict[UUID, CountedJob]:
    if not records:
        return {}
    keys = set(MetadataKey.objects.values_list("key", flat=True))
    job_ids = [record.job.pk for record in records]
    scores = {name: source(job_ids) for name, source in SOURCES.items()}
    counted = {}
    for pk, record in zip(job_ids, records, strict=True):
        own = {name: of[pk] for name, of in scores.items() if pk in of}
        counted[pk] = count_job(record, keys, own)
    for filter, job_id in _under_kept_filters(records):
        counted[job_id].filters.append(filter)
    return counted


def _under_kept_filters(records: list[Record]) -> Iterator[tuple[int, UUID]]:
    of_any = set().union(*(record.terms for record in records))
    kept = KeptFilter.objects.exclude(key=None).order_by("pk")
    for filter, terms, columns in kept.values_list("pk", "terms", "columns"):
        if of_any.issuperset(terms):
            ids = [record.job.pk for record in records if record.terms.issuperset(terms)]
            if ids and columns:
                jobs = matching(Job.objects.filter(pk__in=ids), [], columns).all()
                ids = list(jobs.values_list("pk", flat=True))
            yield from ((filter, job_id) for job_id in ids)


def _apply(changes: Mapping[Key, Counts]) -> list[Key]:
    """Returns the keys that have no count left."""
    keys = {key.id: key for key, change in changes.items() if any(change.values())}
    stored = Total.objects.in_bulk(list(keys))
    rows, emptied = [], {}
    for pk, key in keys.items():
        counts = counts_of(stored[pk]) if pk in stored else Counts()
        counts.update(changes[key])
        if counts["count"] > 0:
            ranked = {name: counts.pop(name, 0) for name in RANKED}
            rows.append(Total(id=pk, **key._asdict(), **ranked, other_counts=without_zeros(counts)))
        else:
            emptied[pk] = key
    if emptied:
        Total.objects.filter(pk__in=emptied).delete()
    Total.objects.bulk_create(
        rows,
        batch_size=ROWS_PER_WRITE,
        update_conflicts=True,
        unique_fields=["id"],
        update_fields=[*RANKED, "other_counts"],
    )
    return list(emptied.values())
