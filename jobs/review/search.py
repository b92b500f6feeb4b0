"""Lets jobs be found by their ratings."""

from collections.abc import Collection, Iterator
from typing import Any
from uuid import UUID

from jobs.models import Job
from jobs.review.models import Feedback
from jobs.review.signals import feedback_given
from jobs.search.indexing import PROPERTY_SOURCES, mark_changed


def connect_search() -> None:
    PROPERTY_SOURCES["rating"] = _ratings
    feedback_given.connect(_rated)


def _ratings(job_ids: Collection[UUID]) -> Iterator[tuple[UUID, str]]:
    ratings = Feedback.objects.filter(job__in=job_ids).values_list("job", "positive")
    return ((job_id, "up" if positive else "down") for job_id, positive in ratings)


def _rated(*, job: Job, **kwargs: Any) -> None:
    mark_changed(job.pk)
