"""Scores the drafts that a holding rule has the judge read before they are released."""

from multiprocessing.pool import ThreadPool

from django.conf import settings
from django.db.models import QuerySet
from django.utils import timezone

from evals.live import MOST_ATTEMPTS
from evals.models import PendingJudgement
from evals.scorers.judge import judge_job
from jobs.lib.db import released_connection
from jobs.lib.prepared import prepared
from jobs.models import Job
from jobs.review.holding import LONGEST_SCORING, drafts_to_score, take_score

BATCH_SIZE = 16


def judge_drafts() -> None:
    """Apart from the other judgements, since somebody waits for these. Each gets one try."""
    with released_connection():
        jobs = [job for job in _unclaimed() if _claim(job)]
    if jobs:
        with ThreadPool(len(jobs)) as threads:
            threads.map(_judge, jobs)


@prepared
def _unclaimed() -> QuerySet[Job]:
    unclaimed = drafts_to_score().exclude(pk__in=PendingJudgement.objects.values("job"))
    return unclaimed.order_by("created_at")[:BATCH_SIZE]


def _claim(job: Job) -> bool:
    """If this process dies, the draft is held, and the row is dropped as having no tries left."""
    claim = {"due_at": timezone.now() + 2 * LONGEST_SCORING, "attempts": MOST_ATTEMPTS}
    return PendingJudgement.objects.get_or_create(job=job, defaults=claim)[1]


def _judge(job: Job) -> None:
    # A rerun keeps its job's id, so a score that is stored may be a late one of the draft before.
    judgement = judge_job(job=job, model=settings.AGENTOPS_JUDGE_MODEL, anew=True)
    if judgement.score is None:
        detail = f"The judge gave no score: {judgement.error}"
    else:
        detail = f"The judge gave it {judgement.score:.2f} of 5.\n{judgement.reasons}"
    with released_connection():
        take_score(scored=job, score=judgement.score, detail=detail)
        PendingJudgement.objects.filter(job=job, attempts=MOST_ATTEMPTS).delete()
