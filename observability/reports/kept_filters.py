"""Totals for the filters that people use, such as one customer, or a member's own jobs.

Totals for every filter would be endless. So a report that had to sum many jobs asks for its
filter to be kept. The scheduler counts the stored jobs under it, and the indexer the later ones.
"""

import json
import time
from collections.abc import Collection
from datetime import timedelta
from typing import Any

from django.db import transaction
from django.db.models import Exists, OuterRef, Q, QuerySet

from jobs.models import Job
from jobs.search.filters import matching
from jobs.search.indexing import SECONDS_PER_RUN, lock_index
from jobs.search.terms import term
from jobs.services.permissions import AnyUser, is_reviewer
from observability.reports.models import CountedJob, KeptFilter, Sighting, Total
from observability.reports.totals import DAY, ROWS_PER_WRITE, count_under, today

MOST_FILTERS = 2000
# A member's filters are a pool of their own, so that they push nobody else's out.
MOST_OF_A_MEMBER = 10
# So are those with columns. Each costs the indexer a query, and "the last hour" is ever new.
MOST_WITH_COLUMNS = 20
UNUSED_FOR = 35 * DAY
BATCH_SIZE = 500


def counted_filter(terms: Collection[int], columns: dict[str, Any], user: AnyUser) -> int | None:
    """The id under which the totals have all of these jobs."""
    if not (terms or columns):
        return 0
    if (kept := KeptFilter.objects.filter(key=_key(terms, columns, user)).first()) is None:
        return None
    if kept.asked_on < today():
        KeptFilter.objects.filter(pk=kept.pk).update(asked_on=today())
    return kept.pk if kept.is_counted else None


def keep_filter(terms: Collection[int], columns: dict[str, Any], user: AnyUser) -> None:
    pool, size = ("columns", MOST_WITH_COLUMNS) if columns else ("", MOST_FILTERS)
    if not is_reviewer(user):
        pool, size = f"member {user.pk}", MOST_OF_A_MEMBER
    kept = KeptFilter(terms=list(terms), columns=columns, pool=pool, asked_on=today())
    kept.key = _key(terms, columns, user)
    KeptFilter.objects.bulk_create([kept], ignore_conflicts=True)
    latest = KeptFilter.objects.filter(pool=pool).exclude(key=None).order_by("-asked_on", "-pk")
    _give_up(KeptFilter.objects.filter(pk__in=latest.values("pk")[size:]))


def give_up_unused_filters() -> None:
    """The scheduler's task. One whose jobs are all erased must not keep their words' digests."""
    totals = Total.objects.filter(window=0, filter=OuterRef("pk"))
    is_empty = Q(~Exists(totals), is_counted=True)
    _give_up(KeptFilter.objects.filter(is_empty | Q(asked_on__lt=today() - UNUSED_FOR)))


def count_kept_filters() -> None:
    """The scheduler's task. Filters take turns, so that a wide one holds up no other."""
    deadline = time.monotonic() + SECONDS_PER_RUN
    due = KeptFilter.objects.filter(Q(key=None) | Q(is_counted=False))
    while time.monotonic() < deadline and (pk := due.order_by("?").values_list("pk").first()):
        with transaction.atomic():
            lock_index()
            for kept in due.filter(pk=pk[0]).select_for_update():
                if kept.key is None:
                    _delete_batch(kept)
                else:
                    _count_batch(kept)


def _key(terms: Collection[int], columns: dict[str, Any], user: AnyUser) -> int:
    """A member shares no filter with a reviewer who asks about them, lest they push it out."""
    name = "filter" if is_reviewer(user) else "own filter"
    return term(name, json.dumps([sorted(terms), columns], sort_keys=True))


def _give_up(filters: QuerySet[KeptFilter]) -> None:
    filters.update(key=None, terms=[], columns={})


def _count_batch(kept: KeptFilter) -> None:
    left = CountedJob.objects.filter(pk=OuterRef("pk")).exclude(filters__contains=[kept.pk])
    before = kept.counted_back_to and kept.counted_back_to + timedelta.resolution
    jobs = Job.objects.filter(Exists(left), Q(created_at__lt=before) if before else Q())
    newest = matching(jobs, kept.terms, kept.columns).newest(BATCH_SIZE, before)
    created = dict(newest.order_by("-created_at").values_list("pk", "created_at")[:BATCH_SIZE])
    count_under(kept.pk, list(CountedJob.objects.filter(pk__in=created)))
    kept.counted_back_to = min(created.values(), default=None)
    kept.is_counted = len(created) < BATCH_SIZE
    kept.save()


def _delete_batch(kept: KeptFilter) -> None:
    batch = Total.objects.filter(window=0, filter=kept.pk).values("pk")[:ROWS_PER_WRITE]
    if Total.objects.filter(pk__in=batch).delete()[0] < ROWS_PER_WRITE:
        Sighting.objects.filter(filter=kept.pk).delete()
        kept.delete()
