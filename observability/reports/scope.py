"""The jobs that a report is about, and their counts.

The totals answer for whole days, a graph, a release and a kept filter. Otherwise the counts of the
newest matching jobs are summed.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from datetime import UTC, date, datetime, time
from functools import cached_property
from typing import TypeVar
from uuid import UUID

from django.db import connection
from django.db.models import QuerySet, Sum
from django.http import QueryDict

from jobs.errors import InvalidInput
from jobs.lib.text import clean_text
from jobs.models import Job, Purpose
from jobs.search.filters import LITERAL_WINDOW, is_applied, select_jobs
from jobs.search.indexing import catch_up
from jobs.search.models import Sweep
from jobs.search.terms import term
from jobs.services.permissions import AnyUser
from observability.reports.counts import Counts, parts_of
from observability.reports.kept_filters import counted_filter, keep_filter
from observability.reports.models import CountedJob, Total, WindowEnd
from observability.reports.totals import DAY, WINDOWS, Key, counts_of, today

Chosen = TypeVar("Chosen")

PERIODS = {"today": 1, "7d": 7, "30d": 30, "90d": 90}
LONGEST_TREND = 90
# Summing more jobs than this is slower than reading totals, so their filter is kept instead.
FEW_JOBS = 100
# With fewer jobs than this in all, a first answer may take longer in order to be whole.
LARGE_INSTALLATION = 100_000
# Looking up one value takes about as long as summing this many days' totals.
ROWS_PER_CANDIDATE = 5
MOST_CANDIDATES = 20_000


class Scope:
    def __init__(self, query: QueryDict, user: AnyUser, *, default_period: str = "7d") -> None:
        self.user = user
        self.filters = QueryDict(mutable=True)
        for name, values in query.lists():
            if applied := [value for value in values if is_applied(name, value)]:
                self.filters.setlist(name, applied)
        # Dates take the place of a period.
        has_dates = "created_after" in self.filters or "created_before" in self.filters
        self.period = "" if has_dates else query.get("period") or default_period
        if self.period:
            first_day = today() - (choice("period", self.period, PERIODS) - 1) * DAY
            self.filters["created_after"] = first_day.isoformat()
        # A sweep that is not the first one is counting a metadata key that was just picked.
        self.is_complete = catch_up() and not Sweep.objects.exists()
        finished = Job.objects.filter(purpose=Purpose.PRODUCTION, finished_at__isnull=False)
        selection = select_jobs(finished, self.filters, user=user)
        self.matches, self._is_search_limited = selection.matches, selection.is_limited
        # Days' totals have these as columns, so they need no kept filter.
        self._of_days = {
            name: clean_text(self.filters.get(name) or "")
            for name in ("graph", "release")
            if name in self.filters
        }
        # The graph's filter trims its value, and the release's does not.
        if "graph" in self._of_days:
            self._of_days["graph"] = self._of_days["graph"].strip()
        implied = self._of_days | {"purpose": Purpose.PRODUCTION}
        self._terms = (selection.as_terms or set()) - {term(*each) for each in implied.items()}
        self._columns = selection.columns
        self._can_be_kept = selection.as_terms is not None
        self.filter_id = (
            counted_filter(self._terms, self._columns, user) if self._can_be_kept else None
        )
        self.uses_totals = self.filter_id is not None

    @cached_property
    def most_jobs(self) -> int:
        """How many are summed where there are no totals."""
        is_brief = self._can_be_kept and _stored_jobs() >= LARGE_INSTALLATION
        return FEW_JOBS if is_brief else LITERAL_WINDOW

    @property
    def is_counting(self) -> bool:
        """The scheduler has yet to count some jobs, or its filter."""
        return not self.is_complete or (self.is_limited and self._can_be_kept)

    @property
    def is_limited(self) -> bool:
        """More jobs may match than were summed."""
        has_more = not self.uses_totals and len(self._job_ids) > self.most_jobs
        return has_more or self._is_search_limited

    def query(self, filters: Mapping[str, str] | None = None) -> str:
        """For the list of the jobs behind a figure."""
        query = self.filters.copy()
        query["purpose"] = Purpose.PRODUCTION
        query["finished"] = query.get("finished", "true")
        for name, value in (filters or {}).items():
            # Several statuses would mean any of them. Any other filter must hold each time.
            others = [] if name == "status" else query.getlist(name)
            query.setlist(name, list(dict.fromkeys([*others, value])))
        return query.urlencode(safe=":")

    def newest_with(self, cause: str, count: int) -> QuerySet[Job]:
        failed = replace(self.matches, terms=[*self.matches.terms, term("cause", cause)])
        return failed.newest(count).order_by("-created_at")

    def days(self) -> list[date]:
        """Those that a trend shows."""
        after, before = self.matches.after, self.matches.before
        last = today()
        if before:
            last = min(
                last, (max(before, datetime(2000, 1, 1, tzinfo=UTC)) - time.resolution).date()
            )
        length = (last - after.date()).days + 1 if after else LONGEST_TREND
        return [last - back * DAY for back in reversed(range(min(length, LONGEST_TREND)))]

    def ranked(self, dimension: str, by: str, limit: int) -> dict[str, Counts]:
        """The values with the highest count `by`, highest first."""
        if not self.uses_totals:
            found = self._summed(dimension)
            return dict(sorted(found.items(), key=lambda each: (-each[1][by], each[0]))[:limit])
        if self._window:
            rows = Total.objects.filter(window=self._window, dimension=dimension)
            return {row.value: counts_of(row) for row in rows.order_by(f"-{by}", "id")[:limit]}
        return self.totals(dimension, self._top_of_days(dimension, by, limit))

    def totals(self, dimension: str, values: Collection[str]) -> dict[str, Counts]:
        found = {value: Counts() for value in values}
        if self.uses_totals and self._window:
            ids = [Key(self._window, dimension, value).id for value in values]
            return found | {row.value: counts_of(row) for row in Total.objects.filter(pk__in=ids)}
        if not self.uses_totals:
            return found | {v: each for v, each in self._summed(dimension).items() if v in found}
        for row in self._day_rows(dimension).filter(value__in=values):
            found[row.value].update(counts_of(row))
        return found

    def trends(self, dimension: str, values: Collection[str]) -> dict[str, list[int]]:
        """Each value's count on each of `days()`."""
        found: defaultdict[tuple[str, date], int] = defaultdict(int)
        if self.uses_totals:
            rows = self._day_rows(dimension).filter(value__in=values)
            found.update(
                {(v, d): n for v, d, n in rows.values_list("value", "day").annotate(Sum("count"))}
            )
        else:
            for job, value, counts in self.parts(dimension):
                found[value, job.day] += counts["count"]
        days = self.days()
        return {value: [int(found[value, day]) for day in days] for value in values}

    def parts(self, dimension: str) -> Iterator[tuple[CountedJob, str, Mapping[str, int]]]:
        """Job by job, where the totals cannot answer. The last to finish comes first."""
        for job in self._jobs:
            yield from ((job, v, counts) for d, v, counts in parts_of(job) if d == dimension)

    def _top_of_days(self, dimension: str, by: str, limit: int) -> list[str]:
        """No value counts more under a filter than among all jobs, whose ranking is kept.

        So only the start of that ranking is summed, if what follows it could not make the top.
        """
        rows = self._day_rows(dimension)
        sums = rows.values_list("value").annotate(total=Sum(by)).order_by("-total", "value")
        window, size = self._covering_window, 2 * limit
        ranking = Total.objects.filter(window=window, dimension=dimension).order_by(f"-{by}", "id")
        while window and size <= MOST_CANDIDATES and rows[size * ROWS_PER_CANDIDATE :].exists():
            candidates = dict(ranking.values_list("value", by)[:size])
            top = dict(sums.filter(value__in=candidates)[:limit])
            is_beyond_reach = len(top) == limit and min(top.values()) >= min(candidates.values())
            if is_beyond_reach or len(candidates) < size:
                return list(top)
            size *= 4
        return [value for value, _ in sums[:limit]]

    def _summed(self, dimension: str) -> dict[str, Counts]:
        found: defaultdict[str, Counts] = defaultdict(Counts)
        for _, value, counts in self.parts(dimension):
            found[value].update(counts)
        return found

    @cached_property
    def _job_ids(self) -> list[UUID]:
        newest = self.matches.newest(self.most_jobs + 1).order_by("-created_at")
        ids = list(newest.values_list("pk", flat=True)[: self.most_jobs + 1])
        if len(ids) > FEW_JOBS and self._can_be_kept:
            keep_filter(self._terms, self._columns, self.user)
        return ids

    @cached_property
    def _jobs(self) -> list[CountedJob]:
        ids = self._job_ids[: self.most_jobs]
        return list(CountedJob.objects.filter(pk__in=ids).order_by("-finished_at"))

    @cached_property
    def _window(self) -> int:
        is_plain = self.period and list(self.filters) == ["created_after"]
        return self._covering_window if is_plain and not self.filter_id else 0

    @cached_property
    def _covering_window(self) -> int:
        """The shortest that holds all of the days, or 0."""
        if not (self.matches.after and WindowEnd.objects.filter(day=today()).exists()):
            return 0
        days = (today() - self.matches.after.date()).days + 1
        return next((window for window in WINDOWS if window >= days), 0)

    def _day_rows(self, dimension: str) -> QuerySet[Total]:
        rows = Total.objects.filter(window=0, filter=self.filter_id or 0, dimension=dimension)
        if self.matches.after:
            rows = rows.filter(day__gte=self.matches.after.date())
        if before := self.matches.before:
            # Of a day that is cut, the kept filter has only the start.
            lookup = "day__lt" if before.time() == time.min else "day__lte"
            rows = rows.filter(**{lookup: before.date()})
        return rows.filter(**self._of_days)


def _stored_jobs() -> float:
    """PostgreSQL's estimate."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT reltuples FROM pg_class WHERE oid = 'jobs_job'::regclass")
        return float(cursor.fetchone()[0])


def choice(name: str, value: str, choices: Mapping[str, Chosen]) -> Chosen:
    if value not in choices:
        raise InvalidInput(f"{name} must be one of: {', '.join(choices)}.", field=name)
    return choices[value]
