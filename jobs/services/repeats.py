"""Finds what may repeat a job's words, and so can be erased with it."""

from dataclasses import dataclass
from enum import StrEnum
from uuid import UUID

from django.db.models import Exists, OuterRef, Q, QuerySet

from jobs.models import Job, StoreItem, Thread
from jobs.services.holds import records_of


class Extent(StrEnum):
    """Each holds the one before it."""

    # With its thread, whose later turns repeat it.
    JOB = "job"
    # Replays from which nobody went on, and store items that one of these jobs made and last wrote.
    REPEATS = "repeats"
    # Copies of the thread, and older items that these jobs last wrote. They hold other work too.
    ALL = "all"


@dataclass(frozen=True)
class Erasure:
    jobs: QuerySet[Job]
    threads: QuerySet[Thread]
    items: QuerySet[StoreItem]

    def beyond(self, less: "Erasure") -> "Erasure":
        return Erasure(
            self.jobs.exclude(pk__in=less.jobs),
            self.threads.exclude(pk__in=less.threads),
            self.items.exclude(pk__in=less.items),
        )


def erasure_of(job: Job, extent: Extent) -> Erasure:
    job_ids: set[UUID] = set()
    threads: set[UUID] = set()
    found = {each.pk: each.thread_id for each in (job, *records_of(job))}
    while found:
        job_ids |= found.keys()
        new = {each for each in found.values() if each} - threads
        while new:
            threads |= new
            # The first condition on `copy_of` is that of its index.
            copies = ~Q(copy_of=[]) & Q(copy_of__overlap=list(new)) if extent == Extent.ALL else Q()
            repeating = Thread.objects.filter(Q(parent__in=new) | copies)
            new = set(repeating.values_list("pk", flat=True)) - threads
        later = Job.objects.filter(thread__in=threads).values_list("pk", "thread")
        found = dict(later.union(_replays(list(found), extent).values_list("pk", "thread")))
        found = {pk: thread_id for pk, thread_id in found.items() if pk not in job_ids}
    items = StoreItem.objects.filter(job_id__in=() if extent == Extent.JOB else job_ids)
    if extent == Extent.REPEATS:
        maker = Job.objects.filter(pk=OuterRef("job_id"), started_at__lte=OuterRef("created_at"))
        items = items.filter(Exists(maker))
    return Erasure(
        jobs=Job.objects.filter(Q(pk__in=job_ids) | Q(thread__in=threads)),
        threads=Thread.objects.filter(pk__in=threads),
        items=items,
    )


def _replays(job_ids: list[UUID], extent: Extent) -> QuerySet[Job]:
    replays = Job.objects.filter(replay_of__in=() if extent == Extent.JOB else job_ids)
    own_turns = Job.objects.filter(thread=OuterRef("thread"), replay_of=None)
    return replays if extent == Extent.ALL else replays.filter(~Exists(own_turns))
