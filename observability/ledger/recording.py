"""Writes a job's entry, in the very transaction that ends the job or changes its figures."""

from collections.abc import Callable, Collection, Iterable, Mapping
from statistics import fmean
from typing import Any
from uuid import UUID

from django.db import transaction

from jobs.lib.money import to_nanodollars
from jobs.lib.prepared import insert_prepared
from jobs.models import Job, Purpose, Span, SpanKind
from jobs.review.models import Feedback, ReviewItem
from jobs.search.indexing import mark_changed
from jobs.search.properties import Properties, properties_of
from jobs.search.terms import LONGEST_GROUP
from jobs.states import JobStatus
from jobs.storage.bulk import insert_many
from observability.ledger.calls import Name, pack
from observability.ledger.durations import bin_of
from observability.ledger.models import SEPARATOR, Entry, Overhead
from observability.ledger.overhead import record_overhead

_FIELDS = [field.name for field in Entry._meta.concrete_fields if not field.primary_key]


def _review_scores(job_ids: Collection[UUID]) -> dict[UUID, float]:
    scored = ReviewItem.objects.filter(job__in=job_ids).exclude(scores={}).order_by("pk")
    return {job: fmean(scores.values()) for job, scores in scored.values_list("job", "scores")}


# By the entry's field. Given jobs' ids, each gives the latest score of those that have one.
# The evals above add the judge's.
SCORE_SOURCES: dict[str, Callable[[Collection[UUID]], Mapping[UUID, float]]] = {
    "review_score": _review_scores
}


def record_finishing(job: Properties) -> None:
    """Nobody has rated or scored it yet, which spares those queries."""
    if counts_in_ledger(job.job):
        insert_prepared(*_entries([job]))
    elif job.job.purpose == Purpose.EVAL and (at := job.job.finished_at):
        record_overhead(Overhead.Kind.EVALS, job.job.pk, at=at, usd=job.job.running_cost_usd)


def record_imported(jobs: Iterable[Properties]) -> None:
    insert_many(_entries(jobs))


@transaction.atomic
def record_again(*, job_ids: Collection[UUID], **kwargs: Any) -> None:
    """Call it after a change to anything that these jobs' entries hold."""
    # Under the lock, so that of two changes at once the later reading is stored last.
    locked = Job.objects.filter(pk__in=job_ids).select_for_update(no_key=True).order_by("pk")
    jobs = properties_of(list(locked.values_list("pk", flat=True)))
    Entry.objects.bulk_create(
        _with_verdicts(_entries(each for each in jobs if counts_in_ledger(each.job))),
        update_conflicts=True,
        unique_fields=["job"],
        update_fields=_FIELDS,
    )


def job_changed(*, job: Job, **kwargs: Any) -> None:
    record_again(job_ids=[job.pk])


def record_missing(*, jobs: list[Properties], **kwargs: Any) -> None:
    """For the jobs from before an upgrade, which the indexer goes through anyway."""
    missing = {each.job.pk: each for each in jobs if counts_in_ledger(each.job)}
    for job_id in Entry.objects.filter(job__in=list(missing)).values_list("job", flat=True):
        del missing[job_id]
    if not missing:
        return
    # Pruning holds a job and then writes its entry, so waiting the other way round could deadlock.
    free = Job.objects.filter(pk__in=list(missing)).select_for_update(no_key=True, skip_locked=True)
    entries = _entries([missing.pop(job_id) for job_id in free.values_list("pk", flat=True)])
    Entry.objects.bulk_create(_with_verdicts(entries), ignore_conflicts=True)
    for job_id in missing:
        mark_changed(job_id)


def counts_in_ledger(job: Job) -> bool:
    is_real = job.purpose == Purpose.PRODUCTION and not job.is_stand_in
    return job.finished_at is not None and is_real


def _entries(jobs: Iterable[Properties]) -> list[Entry]:
    entries: list[Entry] = []
    names: dict[Name, int] = {}
    for each in jobs:
        job = each.job
        assert job.finished_at
        model_calls = [span for span in each.spans if span.kind == SpanKind.MODEL]
        app_user = job.app_user[:LONGEST_GROUP]
        entry = Entry(
            finished_at=job.finished_at,
            created_at=job.created_at,
            nanodollars=to_nanodollars(job.running_cost_usd),
            tokens=sum(call.tokens for call in model_calls),
            unpriced_calls=sum(call.is_unpriced for call in model_calls),
            duration_bin=bin_of(job.run_seconds) if job.status == JobStatus.COMPLETED else None,
            status=job.status,
            graph=job.graph,
            release=job.release,
            version=each.version,
            run_seconds=job.run_seconds,
            error_code=job.error_code,
            is_hindered=any(map(_is_hindered_by_budget, each.spans)),
            skips_alerts=job.skips_alerts,
            call_terms=sorted(each.call_terms()),
            job_id=job.pk,
            owner_id=job.owner_id,
            app_user=app_user if app_user.strip() else "",
            groups={name: _joined(values) for name, values in each.groups.items()},
            label_terms=sorted(each.label_terms()),
            cause=each.cause.key if each.cause else "",
            cause_details=each.cause and each.cause._asdict(),
            **pack(each, names),
        )
        entries.append(entry)
    return entries


def _is_hindered_by_budget(span: Span) -> bool:
    """Not where a cap left the job less, as a larger budget would then change nothing."""
    return bool(span.budget_hindrance) and "under_cap" not in (span.budget_effects or ())


def _with_verdicts(entries: list[Entry]) -> list[Entry]:
    by_job = {entry.job_id: entry for entry in entries if entry.job_id}
    ratings = Feedback.objects.filter(job__in=list(by_job)).order_by("given_at")
    for job_id, given_at, is_up in ratings.values_list("job", "given_at", "positive"):
        entry = by_job[job_id]
        entry.thumbs_up += is_up
        entry.thumbs_down += not is_up
        entry.rated_at = given_at
        entry.thumbs = [*(entry.thumbs or ()), [given_at.timestamp(), is_up]]
    for name, source in SCORE_SOURCES.items():
        for job_id, score in source(list(by_job)).items():
            setattr(by_job[job_id], name, score)
    return entries


def _joined(values: list[str]) -> str:
    return SEPARATOR.join(dict.fromkeys(value.replace(SEPARATOR, "\ufffd") for value in values))
