"""Tells the registered webhooks about jobs, in the transaction that changes the job."""

from collections.abc import Sequence
from typing import Any

from django.db.models import Exists
from django.dispatch import receiver

from jobs import signals
from jobs.models import Job, Purpose, Question
from jobs.outbox.job_payloads import job_data
from jobs.outbox.models import Webhook, WebhookEvent
from jobs.outbox.webhooks import enqueue_webhook, subscribers
from jobs.storage.leases import READ_WITH_RELEASE

READ_WITH_RELEASE["has_webhook"] = lambda: Exists(Webhook.objects.filter(is_active=True))


@receiver(signals.job_publishing)
def job_finished(job: Job, **kwargs: Any) -> None:
    if getattr(job, "has_webhook", True):
        _notify(job, WebhookEvent.JOB_FINISHED, key=f"job:{job.pk}:finished")


@receiver(signals.job_waiting)
def job_waiting(job: Job, questions: Sequence[Question], **kwargs: Any) -> None:
    # A job can wait many times, and each wait sets a new deadline.
    key = f"job:{job.pk}:waiting:{(questions[0].deadline or questions[0].asked_at).isoformat()}"
    _notify(job, WebhookEvent.JOB_WAITING, key=key)


def _notify(job: Job, event: str, *, key: str) -> None:
    if job.purpose != Purpose.PRODUCTION or not (webhooks := subscribers(event)):
        return
    data, verbatim = job_data(job)
    for webhook in webhooks:
        enqueue_webhook(
            webhook=webhook,
            event=event,
            key=key,
            data=data,
            verbatim=verbatim,
            thread=str(job.pk),
            job_id=job.pk,
        )
