"""Periodic repairs. Each is safe to run twice at once, and needs no worker."""

import logging
from collections.abc import Callable
from datetime import timedelta

from django.db import transaction
from django.db.models import DateTimeField, Func, QuerySet
from django.db.models.functions import Now
from django.db.models.lookups import LessThan
from django.utils import timezone

from jobs.models import Job, Lane, Question, Worker
from jobs.runtime.leases import lease_duration
from jobs.runtime.queue import restore_entries
from jobs.services.lifecycle import hand_on
from jobs.services.questions import give_up_waiting
from jobs.states import JobStatus

logger = logging.getLogger(__name__)

BATCH_SIZE = 500
# Long enough for the enqueue that follows a commit, or for a caller that runs the job itself.
DELIVERY_GRACE = timedelta(seconds=3)


def recover_crashed_jobs() -> None:
    """Hand on the jobs whose worker stopped renewing their lease."""
    expired = Job.objects.filter(
        # No worker could renew while the database was down: give them a lease's time to do so.
        LessThan(
            Func(function="pg_postmaster_start_time", output_field=DateTimeField()),
            Now() - lease_duration(),
        ),
        status=JobStatus.RUNNING,
        lease_expires_at__lt=Now(),
    )
    _for_each(expired, _recover)
    Worker.objects.filter(seen_at__lt=Now() - timedelta(hours=1)).delete()


def expire_questions() -> None:
    overdue = Question.objects.filter(closed_at=None, deadline__lte=timezone.now())
    waiting = Job.objects.filter(status=JobStatus.WAITING, pk__in=overdue.values("job"))
    _for_each(waiting, give_up_waiting)


def redeliver_queued_jobs() -> None:
    """Rebuild the front of each queue from the rows, whatever Redis has lost."""
    queued = Job.objects.filter(
        status=JobStatus.QUEUED, queued_at__lt=timezone.now() - DELIVERY_GRACE
    ).order_by("queued_at")
    for lane in Lane:
        restore_entries(lane, list(queued.filter(lane=lane).only("lane")[:BATCH_SIZE]))


def _recover(job: Job) -> None:
    logger.warning("Job %s lost its worker %s, and is handed on.", job.pk, job.worker)
    hand_on(job, crashes=job.crashes + 1)


def _for_each(jobs: QuerySet[Job], repair: Callable[[Job], None]) -> None:
    """A transaction for each, so that one bad row holds up no other."""
    for job_id in jobs.values_list("pk", flat=True)[:BATCH_SIZE]:
        try:
            with transaction.atomic():
                locked = jobs.select_for_update(no_key=True, skip_locked=True, of=["self"])
                if job := locked.filter(pk=job_id).first():
                    repair(job)
        except Exception:
            logger.exception("Job %s could not be swept.", job_id)
