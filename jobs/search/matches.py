"""Finds the jobs that have some terms, newest first.

The index knows no order, so it lists every match before it can give a page. That is slow for a
common term. But a common term fills a page from the newest jobs alone, so those are tried first.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from uuid import UUID

from django.contrib.postgres.fields import ArrayField
from django.db.models import (
    BigIntegerField,
    Exists,
    F,
    Func,
    OuterRef,
    Q,
    QuerySet,
    Subquery,
    Value,
)
from django.db.models.functions import Cast

from jobs.models import Job
from jobs.search.models import Entry

# How many of the newest jobs are tried one by one, for each job that is wanted.
TRIED_PER_MATCH = 40
MOST_TRIED = 10_000
# Given a condition for each term, the index skips ahead in all of them. But each takes planning.
MOST_CONDITIONS = 8


@dataclass(frozen=True)
class Matches:
    """Those of `jobs` that have all of `terms`, and none of `absent`."""

    jobs: QuerySet[Job]
    terms: Sequence[int] = ()
    absent: Sequence[int] = ()
    # Those within the times that `jobs` keeps to.
    entries: QuerySet[Entry] = field(default_factory=Entry.objects.all)
    # By job's id, entries that are newer than the stored ones.
    unindexed: Mapping[UUID, Entry] = field(default_factory=dict)

    def filter(self, condition: Q) -> "Matches":
        return replace(self, jobs=self.jobs.filter(condition))

    def all(self) -> QuerySet[Job]:
        return self.jobs.filter(pk__in=self.ids()) if self.terms or self.absent else self.jobs

    def ids(self) -> QuerySet[Entry, UUID]:
        """A subquery for all that have the terms, whether or not they are among `jobs`."""
        ids = self._stored().values_list("pk", flat=True)
        if recent := self._recent():
            return ids.union(Job.objects.filter(pk__in=recent).values_list("pk"), all=True)
        return ids

    def of_rows(self) -> Q:
        """For rows that have a `job`: it has all of `terms`. The join may begin on either side."""
        stored = self.entries.filter(pk=OuterRef("job"), terms__contains=list(self.terms))
        return Q(Exists(stored.exclude(pk__in=self.unindexed))) | Q(job__in=self._recent())

    def newest(self, count: int) -> QuerySet[Job]:
        """A part of `all()` that has its newest `count` jobs."""
        if not (self.terms or self.absent):
            return self.jobs
        jobs = self.jobs.exclude(pk__in=self.unindexed).order_by("-created_at", "-pk")
        tried = min(count * TRIED_PER_MATCH, MOST_TRIED)
        edge = next(iter(jobs.values_list("created_at", flat=True)[tried : tried + 1]), None)
        # As a value and not as a join, or PostgreSQL could begin with the index after all.
        matches = Entry.objects.filter(pk=OuterRef("pk")).values(ok=self._condition())
        latest = jobs.filter(created_at__gt=edge) if edge else jobs
        latest = latest.alias(matches=Subquery(matches)).filter(matches=True)
        found = list(latest.values_list("pk", flat=True)[:count])
        if edge and len(found) < count:
            older = (
                self._stored().exclude(created_at__gt=edge).filter(job__in=self.jobs.values("pk"))
            )
            older = older.order_by(F("created_at").desc(nulls_last=True), "-pk")
            found += older.values_list("pk", flat=True)[: count - len(found)]
        return self.jobs.filter(pk__in=[*found, *self._recent()])

    def _stored(self) -> QuerySet[Entry]:
        return self.entries.filter(self._condition()).exclude(pk__in=self.unindexed)

    def _recent(self) -> list[UUID]:
        wanted, unwanted = set(self.terms), set(self.absent)
        return [
            pk
            for pk, entry in self.unindexed.items()
            if wanted.issubset(entry.terms) and unwanted.isdisjoint(entry.terms)
        ]

    def _condition(self) -> Q:
        lists = filter(None, (self.terms[at::MOST_CONDITIONS] for at in range(MOST_CONDITIONS)))
        present = Q(*(Q(terms__contains=_as_subquery(each)) for each in lists))
        return present & ~Q(terms__overlap=list(self.absent)) if self.absent else present


def _as_subquery(terms: Sequence[int]) -> Func:
    """PostgreSQL would read the whole table if it could see that each term is common."""
    array = ArrayField(BigIntegerField())
    return Func(Cast(Value(list(terms)), array), template="(SELECT %(expressions)s)")
