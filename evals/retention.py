"""Copies of a job's text outlive its pruning, but not its erasure."""

from typing import Any

from django.db.models import Q

from evals.datasets.from_jobs import origin_of
from evals.models import Example, Judgement, Result, Source
from jobs.models import Job, Purpose
from jobs.services.permissions import SYSTEM
from jobs.services.retention import erase_job


def forget_job(*, job: Job, **kwargs: Any) -> None:
    """Each result keeps its score and cost, so that its experiment's totals still hold."""
    origin = origin_of(job)
    examples = Example.objects.filter(Q(job=job) | Q(origin=origin))
    # Later experiments copied the example, and ran jobs of their own on it. A copy that an
    # earlier release made has no origin.
    keys = list(examples.values_list("key", flat=True))
    copies = Result.objects.filter(Q(origin=origin) | Q(key__in=keys, input=job.input))
    made = set(copies.exclude(job=None).values_list("job", flat=True))
    if job.purpose != Purpose.EVAL or keys:
        played = Job.objects.filter(purpose=Purpose.EVAL, metadata__origin=origin)
        made |= set(played.values_list("pk", flat=True))
    blank: dict[str, Any] = {"input": {}, "expected": None, "output": None, "setup": {}}
    blank |= {"earlier_outputs": [], "scores": [], "origin": "", "is_done": True}
    # A sampled job's metadata is only its graph, which the daily figures need.
    copies.filter(experiment__source=Source.DATASET).update(metadata={})
    (copies | Result.objects.filter(job=job)).update(**blank)
    Judgement.objects.filter(job=job).update(criteria={}, error="")
    examples.delete()
    for made_id in made - {job.pk}:
        # One may have gone with the thread of another.
        if Job.objects.filter(pk=made_id, purpose=Purpose.EVAL).exists():
            erase_job(job_id=made_id, caller=SYSTEM)
