"""Delivery through RQ. An entry holds only an id, and can be lost or doubled without harm."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import django_rq
from django.db import transaction
from redis import RedisError
from rq import Queue

from jobs.models import Job, Lane, Purpose
from jobs.states import JobStatus

logger = logging.getLogger(__name__)

# By name, since the runtime is a layer above this one.
RUN_JOB = "jobs.runtime.execution.run_job"
# An owner's jobs past this many wait on the backlog, where they hold up nobody's single job.
FAIR_SHARE = 5
# How far into a queue to look for the oldest jobs' entries.
SEARCH_DEPTH = 5000


@cache
def get_queue(lane: str) -> Queue:
    """Kept, as each new django-rq queue opens connections of its own."""
    return django_rq.get_queue(str(lane), commit_mode="auto")


def choose_lane(job: Job) -> Lane:
    if job.purpose == Purpose.EVAL:
        return Lane.EVALS
    # Not `prepared`: a plan for all owners would read through one's flood for each of the others.
    ahead = Job.objects.filter(owner=job.owner_id, status=JobStatus.QUEUED)
    crowded = ahead.filter(lane__in=(Lane.DEFAULT, Lane.BACKLOG))[FAIR_SHARE - 1 :].exists()
    return Lane.BACKLOG if crowded else Lane.DEFAULT


def enqueue_job(job: Job) -> None:
    try:
        _enqueue(job)
    except RedisError as error:
        logger.warning("Job %s is stored, and will be delivered later: %s", job.pk, error)


def enqueue_task(function: Callable[..., object], *ids: int) -> None:
    """Run a function on a worker's slot after the commit, unless that call is queued already.

    The entry can be lost, so the caller keeps a row and asks again until the work is done.
    """
    queue, entry_id = get_queue(Lane.DEFAULT), "-".join([function.__name__, *map(str, ids)])

    def enqueue() -> None:
        with suppress(RedisError):
            if entry_id not in queue.get_job_ids(0, SEARCH_DEPTH):
                queue.enqueue_call(function, ids, job_id=entry_id, timeout=-1)

    transaction.on_commit(enqueue, robust=True)


def restore_entries(lane: Lane, oldest_jobs: Sequence[Job]) -> None:
    """Put those of a lane's oldest jobs that have no entry back at its front."""
    if not oldest_jobs:
        return
    with suppress(RedisError):  # Workers read the rows themselves until Redis is back.
        present = set(get_queue(lane).get_job_ids(0, SEARCH_DEPTH))
        for job in reversed(oldest_jobs):
            if str(job.pk) not in present:
                _enqueue(job, at_front=True)


def _enqueue(job: Job, *, at_front: bool = False) -> None:
    queue, job_id = get_queue(job.lane), str(job.pk)
    with queue.connection.pipeline() as pipeline:
        queue.enqueue_call(
            RUN_JOB, (job_id,), job_id=job_id, timeout=-1, at_front=at_front, pipeline=pipeline
        )
        pipeline.execute()
