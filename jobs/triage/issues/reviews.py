"""Learn from the kind that a reviewer approved or corrected."""

from typing import Any

from jobs.models import Job, Purpose
from jobs.review.models import ReviewItem, Verdict
from jobs.triage.code.models import Repository
from jobs.triage.graph.learning import wording_of
from jobs.triage.issues.embedding import embed
from jobs.triage.issues.models import IssueKind, ReviewedKind
from jobs.triage.reports import TRIAGE


def learn_from_review(*, job: Job, item: ReviewItem, **_: Any) -> None:
    if job.graph != TRIAGE or job.purpose != Purpose.PRODUCTION:
        return
    repository = Repository.objects.filter(name=job.input.get("repository")).first()
    kind = (job.served_output or {}).get("kind")
    upheld = item.verdict in (Verdict.APPROVED, Verdict.CORRECTED)
    if not (repository and upheld and kind in IssueKind.values):
        ReviewedKind.objects.filter(job=job).delete()
        return
    title, body = job.input["title"], job.input.get("body") or ""
    wording = wording_of(title, body)
    ReviewedKind.objects.update_or_create(
        job=job,
        defaults={
            "repository": repository,
            "kind": kind,
            "wording_terms": wording.terms,
            "wording_scores": list(wording.scores),
            "embedding": embed(title, body),
        },
    )
