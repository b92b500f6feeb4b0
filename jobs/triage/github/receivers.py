from typing import Any

from django.db.models.signals import post_save
from django.dispatch import receiver

from jobs.models import Job
from jobs.review.models import ReviewItem
from jobs.review.signals import review_decided, review_withdrawn
from jobs.signals import index_built, job_erasing, job_finished
from jobs.triage.code.models import IndexStatus, Repository
from jobs.triage.github import posting
from jobs.triage.github.models import GitHubRepository
from jobs.triage.github.names import record_origin
from jobs.triage.issues.services import forget_issue


@receiver(post_save, sender=Repository)
def add_settings(*, instance: Repository, created: bool, raw: bool, **kwargs: Any) -> None:
    if created and not raw:
        GitHubRepository.objects.create(repository=instance)


@receiver(index_built)
def note_origin(*, repository: Repository, status: str, **kwargs: Any) -> None:
    if status == IndexStatus.READY:
        record_origin(repository=repository)


@receiver(job_finished)
def offer_report(*, job: Job, **kwargs: Any) -> None:
    if posting.is_about_an_issue(job):
        posting.offer_finished_job(job=job)


@receiver(review_decided)
def follow_verdict(*, job: Job, item: ReviewItem, **kwargs: Any) -> None:
    if posting.is_about_an_issue(job):
        posting.offer_reviewed_job(job=job, item=item)


@receiver(review_withdrawn)
def release_report(*, job: Job, **kwargs: Any) -> None:
    if posting.is_about_an_issue(job):
        posting.offer_again(job=job)


@receiver(job_erasing)
def forget_text(*, job: Job, **kwargs: Any) -> None:
    """The webhook kept the job's text as an earlier issue too."""
    if posting.is_about_an_issue(job):
        for repository in Repository.objects.filter(name=job.input["repository"]):
            forget_issue(repository=repository, number=job.input["number"])
