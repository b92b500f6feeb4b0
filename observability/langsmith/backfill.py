"""Compares a finished job with what LangSmith has under its id, and takes in what it lacks."""

import logging
import time
from datetime import timedelta
from enum import StrEnum
from functools import cached_property
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import Exists, OuterRef, Q
from django.utils import timezone

from jobs.models import Job, Span, SpanSource
from jobs.outbox.models import PENDING, Message
from observability.backfill import refresh_summary
from observability.langsmith import importing
from observability.langsmith.api import Api, Json, LangSmithError
from observability.langsmith.mirror import CHANNEL
from observability.langsmith.models import Comparison, Trace
from observability.langsmith.projects import find_project, look_up_project
from observability.langsmith.queries import RATE_SECONDS, Query, RunReader

logger = logging.getLogger(__name__)

# After this, a run that is missing or pending will stay so.
ARRIVAL_TIME = timedelta(days=1)
CLOCK_SKEW = timedelta(hours=1)
SHORTEST_RETRY = timedelta(minutes=1)


class Outcome(StrEnum):
    UPDATED = "updated"
    UNCHANGED = "unchanged"
    ARRIVING = "still arriving"
    FAILED = "failed"


def not_compared() -> Q:
    """Selects the jobs that are traced, and not yet compared with LangSmith."""
    compared = Comparison.objects.filter(job=OuterRef("pk"))
    return Q(langsmith_run_id__isnull=False) & ~Q(Exists(compared))


class Comparer:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._reader = RunReader(api)

    def compare(self, job: Job, *, dry_run: bool = False) -> Outcome:
        trace = Trace.objects.filter(job=job).first()
        project_id = trace.project_id if trace else self._own_project_id
        runs = self.read_runs(job, project_id)
        known = {span.pk: span for span in job.spans.only("job", "agent", "source")}
        if _is_arriving(job, trace, runs, list(known.values())):
            return Outcome.ARRIVING
        new_spans = importing.missing_spans(job, runs, known)
        with transaction.atomic():
            is_changed = refresh_summary(job_id=job.pk, new_spans=new_spans, dry_run=dry_run)
            if not dry_run:
                Comparison.objects.update_or_create(job=job)
                Trace.objects.filter(job=job).update(compare_at=None)
        return Outcome.UPDATED if is_changed else Outcome.UNCHANGED

    def read_runs(self, job: Job, project_id: UUID) -> list[Json]:
        query = Query(
            project_ids=list(dict.fromkeys([str(project_id), *self._other_project_ids])),
            fields=importing.FIELDS,
            since=job.created_at - CLOCK_SKEW,
            job_id=str(job.pk),
        )
        return list(self._reader.read_all(query))

    @cached_property
    def _own_project_id(self) -> UUID:
        return look_up_project(self._api).project_id

    @cached_property
    def _other_project_ids(self) -> list[str]:
        ids = []
        for name in settings.AGENTOPS_LANGSMITH_OTHER_PROJECTS:
            if not (project := find_project(self._api, name)):
                raise LangSmithError(f"AGENTOPS_LANGSMITH_OTHER_PROJECTS: no project is {name!r}.")
            ids.append(project["id"])
        return ids


def compare_due() -> None:
    """The scheduler's task. It takes as many jobs as the rate limit allows in one period."""
    if not (trace := _claim_due()):
        return
    deadline = time.monotonic() + RATE_SECONDS
    with Api() as api:
        comparer = Comparer(api)
        for left in reversed(range(settings.AGENTOPS_LANGSMITH_QUERIES_PER_10_SECONDS)):
            try:
                comparer.compare(trace.job)
            except LangSmithError as error:
                logger.warning("Could not compare job %s with LangSmith: %s", trace.pk, error)
                return
            except Exception:
                logger.exception("Could not compare job %s with LangSmith.", trace.pk)
            if not (left and time.monotonic() < deadline and (trace := _claim_due())):
                return


@transaction.atomic
def _claim_due() -> Trace | None:
    """Postponed before it is tried, by half its age, so one that fails is tried ever less."""
    now = timezone.now()
    due = Trace.objects.filter(compare_at__lte=now).order_by("compare_at").select_related("job")
    if trace := due.select_for_update(skip_locked=True, of=["self"]).first():
        trace.compare_at = now + max((now - (trace.job.finished_at or now)) / 2, SHORTEST_RETRY)
        trace.save(update_fields=["compare_at"])
    return trace


def _is_arriving(job: Job, trace: Trace | None, runs: list[Json], spans: list[Span]) -> bool:
    if not trace and Message.objects.filter(PENDING, channel=CHANNEL, job_id=job.pk).exists():
        return True
    sent_at = trace.sent_at if trace else job.finished_at
    if sent_at is None or timezone.now() - sent_at > ARRIVAL_TIME:
        return False
    expected = {job.langsmith_run_id} if job.langsmith_run_id else set()
    if trace:
        expected |= {span.pk for span in spans if span.source == SpanSource.LOCAL}
    is_whole = expected <= {UUID(run["id"]) for run in runs}
    return not is_whole or any(run["end_time"] is None for run in runs)
