"""Counts the jobs that caps refuse or stop, for the console and the alerts."""

import logging
from datetime import UTC, datetime
from typing import Any

from django.db.models import Q
from django.utils import timezone

from jobs.costs.models import CapRefusal, SpendingCap
from jobs.costs.subjects import Kind, Subject
from jobs.costs.tallies import KEPT_FOR
from jobs.lib.db import DATABASE_ERRORS
from jobs.lib.plain_connections import checkpoint_pool
from jobs.models import Job

logger = logging.getLogger(__name__)

LONGEST_SUBJECT = 300
_COUNT = """
INSERT INTO costs_caprefusal AS stored
    (cap_id, subject_digest, subject, day, graph, purpose, last_at, count)
VALUES (%s, %s, %s, %s, %s, %s, %s, 1)
ON CONFLICT ON CONSTRAINT refusal_once DO UPDATE
SET count = stored.count + 1, subject = excluded.subject, last_at = excluded.last_at
"""


def count_refusal(cap: SpendingCap, subject: Subject, job: Job) -> None:
    """On another connection, since a refusal rolls the caller's transaction back."""
    whom = (cap.pk, subject.digest, subject.value[:LONGEST_SUBJECT])
    what = (job.created_at.astimezone(UTC).date(), job.graph, str(job.purpose), timezone.now())
    try:
        with checkpoint_pool().connection() as database:
            database.execute(_COUNT, (*whom, *what))
    except DATABASE_ERRORS as error:
        logger.warning("A refusal by cap %s is not counted: %s", cap.pk, error)


def refused_since(moment: datetime) -> Q:
    """`cap__in` leaves out a row that was written just as its cap was deleted."""
    return Q(last_at__gte=moment, cap__in=SpendingCap.objects.all())


def forget_subjects(subjects: list[Subject]) -> None:
    digests = [subject.digest for subject in subjects]
    CapRefusal.objects.filter(subject_digest__in=digests).exclude(subject="").update(subject="")


def forget_subjects_of(*, job: Job, **kwargs: Any) -> None:
    """Receives `job_erasing`. The counts stay."""
    kinds = {Kind.of(cap) for cap in SpendingCap.objects.all()}
    forget_subjects([subject for kind in kinds for subject in kind.subjects_of(job)])


def prune_refusals() -> None:
    CapRefusal.objects.filter(last_at__lt=timezone.now() - KEPT_FOR).delete()
