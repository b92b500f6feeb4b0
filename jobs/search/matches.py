"""Reads the index so that a page takes as long for a common term as for a rare one.

The index knows no order, but each job has terms for its time. So it is asked for one stretch of
time after another. Left alone, PostgreSQL would sort every match, or walk back through all jobs.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import chain
from uuid import UUID

from django.db import connection
from django.db.models import Max, Min, Q, QuerySet

from jobs.models import Job
from jobs.search.terms import Stretch, stretches_from

# A stretch is read in parts if it has more matches than this, and than four pages.
FEW = 200
# Once the other filters have turned down so many such batches, PostgreSQL is left to find a way.
BATCHES_IN_VAIN = 10
# A page of a search for very common words goes through about so many jobs.
MOST_READ = 100_000
# Given a condition for each term, the index skips ahead in all of them. But each takes planning.
MOST_CONDITIONS = 8

# Planned apart from the limit, or PostgreSQL would hope to meet enough by reading the table.
_WITH_TERMS = """
WITH found AS MATERIALIZED (SELECT job_id FROM search_entry WHERE {conditions})
SELECT job_id FROM found LIMIT %s
"""
# How many jobs there are, and what share has the rarest term. Statistics name only common terms.
_FREQUENCY = """
SELECT reltuples, (
    SELECT min(coalesce(most_common_elem_freqs[array_position(common, term)], 0))
    FROM unnest(%s::bigint[]) AS term
)
FROM pg_class, pg_stats, LATERAL (SELECT most_common_elems::text::bigint[] OFFSET 0) AS t(common)
WHERE pg_class.oid = 'search_entry'::regclass
    AND (schemaname, tablename, attname) = (current_schema, 'search_entry', 'terms')
"""


@dataclass(frozen=True)
class Matches:
    """Those of `jobs` that have all of the terms."""

    jobs: QuerySet[Job]
    terms: list[int]
    # Bounds that `jobs` keeps to already.
    after: datetime | None = None
    before: datetime | None = None
    # See `stride_for`.
    stride: timedelta | None = None

    def all(self) -> QuerySet[Job]:
        if not self.terms:
            return self.jobs
        return self.jobs.filter(search_entry__terms__contains=self.terms)

    def newest(self, count: int, before: datetime | None = None) -> QuerySet[Job]:
        """A part of `all()` with at least its newest `count` jobs from before that time."""
        if not self.terms:
            return self.jobs
        times = self._times(before)
        return self.jobs.filter(pk__in=self._newest_ids(count, *times) if times else [])

    def page(
        self, count: int, before: datetime | None = None
    ) -> tuple[QuerySet[Job], datetime | None]:
        """As `newest`, and the time at which it stopped, if older jobs were not searched."""
        if self.stride and (times := self._times(before)):
            first, last = times
            if last - first > self.stride:
                # Rounded, since the last job may be one that the caller cannot see.
                stop = (last - self.stride).replace(second=0, microsecond=0)
                recent = replace(self, jobs=self.jobs.filter(created_at__gte=stop))
                return self.jobs.filter(pk__in=recent._newest_ids(count, stop, last)), stop
        return self.newest(count, before), None

    def _times(self, before: datetime | None) -> tuple[datetime, datetime] | None:
        """Of the first and the last job within the bounds, whether they match or not."""
        bounds = [Q(created_at__lt=end) for end in (before, self.before) if end]
        bounds += [Q(created_at__gte=self.after)] if self.after else []
        jobs = Job.objects.filter(*bounds)
        first, last = jobs.aggregate(Min("created_at"), Max("created_at")).values()
        return (first, last) if first else None

    def _newest_ids(self, count: int, first: datetime, last: datetime) -> list[UUID]:
        def newest_of(jobs: QuerySet[Job], count: int) -> list[UUID]:
            in_order = jobs.filter(created_at__lte=last).order_by("-created_at", "-pk")
            return list(in_order.values_list("pk", flat=True)[:count])

        found: list[UUID] = []
        size, tried = max(4 * count, FEW), 0
        for batch in _batches(self.terms, first, last, at_least=count, at_most=size):
            if tried > BATCHES_IN_VAIN * size:
                return newest_of(self.all(), count)
            found += newest_of(self.jobs.filter(pk__in=batch), count - len(found))
            if len(found) == count:
                break
            tried += len(batch)
        return found


def stride_for(terms: list[int]) -> timedelta | None:
    """How much time one page may search, if all of the terms are very common.

    To learn that such terms are seldom in the same job, the index goes through all that have one.
    """
    with connection.cursor() as cursor:
        jobs, share = cursor.execute(_FREQUENCY, [terms]).fetchone() or (0, 0)
    if jobs * share <= MOST_READ:
        return None
    first, last = Job.objects.aggregate(Min("created_at"), Max("created_at")).values()
    return (last - first) * (MOST_READ / jobs) if first else None


def _batches(
    terms: list[int], first: datetime, last: datetime, *, at_least: int, at_most: int
) -> Iterator[set[UUID]]:
    """The jobs with the terms. Each batch is older than the one before, but has no order itself."""
    lists = [terms[at::MOST_CONDITIONS] for at in range(min(len(terms), MOST_CONDITIONS))]
    conditions = " AND ".join(["terms @> (SELECT %s::bigint[])"] * (len(lists) + 1))
    query = _WITH_TERMS.format(conditions=conditions)

    def within(stretch: Stretch) -> Iterator[list[UUID]]:
        parts = stretch.parts()
        with connection.cursor() as cursor:
            cursor.execute(query, [[stretch.term], *lists, at_most + 1 if parts else None])
            ids = [job_id for (job_id,) in cursor.fetchall()]
        if parts and len(ids) > at_most:
            for part in parts:
                yield from within(part) if part.overlaps(first, last) else ()
        else:
            yield ids

    seen: set[UUID] = set()
    batch: set[UUID] = set()
    for ids in chain.from_iterable(map(within, stretches_from(last, back_to=first))):
        batch |= set(ids) - seen
        seen.update(ids)
        if len(batch) >= at_least:
            yield batch
            batch = set()
    if batch:
        yield batch
