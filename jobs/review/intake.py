"""How a job enters the queue."""

from collections.abc import Mapping
from typing import Any
from uuid import UUID

from django.conf import settings
from django.contrib.auth.models import User
from django.db import transaction
from django.db.models import Exists, OuterRef
from django.utils import timezone

from jobs.costs.caps import stopping_allowance
from jobs.errors import Conflict
from jobs.lib.text import clean_text, clip_text
from jobs.models import Job, Purpose, ReviewStatus, SpanKind, SpanStatus
from jobs.review import signals
from jobs.review.models import OPEN, Feedback, Reason, ReviewItem
from jobs.services.lifecycle import lock_job
from jobs.services.permissions import SYSTEM, Caller, check_user
from jobs.states import JobStatus

LONGEST_DETAIL = 10_000


@transaction.atomic
def give_feedback(
    *, job_id: UUID, caller: Caller, positive: bool, comment: str | None = None
) -> Feedback:
    """Store a user's rating, in place of their earlier one."""
    user, job = check_user(caller), _lock_finished_job(job_id, "rated")
    rating = {"positive": positive, "comment": clean_text(comment or "")}
    # A request that is sent twice must not reopen a review that was decided in between.
    if unchanged := job.feedback.filter(user=user, **rating).first():
        return unchanged
    feedback, _ = job.feedback.update_or_create(
        user=user, defaults=rating | {"given_at": timezone.now()}
    )
    if not positive:
        flag(job, {Reason.THUMBS_DOWN: feedback.comment}, user)
    signals.feedback_given.announce(Feedback, job=job, feedback=feedback)
    return feedback


@transaction.atomic
def send_to_review(
    *, job_id: UUID, reason: str = Reason.MANUAL, detail: str = "", caller: Caller = SYSTEM
) -> ReviewItem:
    """Open an item for the job, or add the reason to the one that is open."""
    return flag(_lock_finished_job(job_id, "reviewed"), {Reason(reason): detail}, caller.user)


def review_if_doubtful(*, job: Job, state: Mapping[str, Any], **kwargs: Any) -> None:
    """Runs as every job finishes, so it makes no query for one that is sure and never erred."""
    if job.status != JobStatus.COMPLETED or job.purpose == Purpose.EVAL:
        return
    doubts = {}
    threshold = settings.AGENTOPS_REVIEW_CONFIDENCE
    if job.confidence is not None and job.confidence < threshold:
        doubts[Reason.LOW_CONFIDENCE] = (
            f"Its confidence is {job.confidence:g}, below {threshold:g}."
        )
    if job.cost_budget_exceeded:
        allowance = stopping_allowance(job)
        cause = f"It was stopped by {allowance.cap}" if allowance else "It ran out of budget"
        doubts[Reason.BUDGET] = f"{cause}, so its result may be incomplete."
    if errors := _agent_errors(job, state):
        doubts[Reason.AGENT_ERROR] = "\n".join(errors)
    if doubts:
        flag(job, doubts, None)


def _agent_errors(job: Job, state: Mapping[str, Any]) -> list[str]:
    """What the agents reported, or else the steps that erred and that no retry made good."""
    if reported := state.get("agent_errors"):
        return [str(each) for each in (reported if isinstance(reported, list) else [reported])]
    if not any(agent["errors"] for agent in job.summary.agent_stats):
        return []
    steps = job.spans.filter(kind=SpanKind.STEP, parent_id=None)
    retries = steps.filter(
        name=OuterRef("name"),
        input=OuterRef("input"),
        started_at__gte=OuterRef("ended_at"),
        status=SpanStatus.OK,
    )
    erred = steps.filter(~Exists(retries), status=SpanStatus.ERROR).order_by("started_at")
    return [f"{name}: {error}" for name, error in erred.values_list("name", "error")[:20]]


def _lock_finished_job(job_id: UUID, purpose: str) -> Job:
    job = lock_job(job_id)
    if not job.is_final:
        raise Conflict(f"The job is {job.status}; only a finished job can be {purpose}.")
    return job


def flag(
    job: Job, details: Mapping[Reason, str], user: User | None, *, reviews: int = 1
) -> ReviewItem:
    """The caller holds the job's row. A sender's new flag replaces theirs of the same reason."""
    item = job.review_items.select_for_update().filter(OPEN).first() or ReviewItem(job=job)
    is_new, sender = item.pk is None, user and user.username
    flags = {(each["reason"], each["user"]): each for each in item.flags}
    for reason, detail in details.items():
        flags[reason.value, sender] = {
            "reason": reason.value,
            "detail": clip_text(detail, LONGEST_DETAIL),
            "user": sender,
        }
    if list(flags.values()) == item.flags:
        return item
    item.flags = list(flags.values())
    item.reasons = list(dict.fromkeys(reason for reason, _ in flags))
    item.revision += 1
    item.reviews_wanted = max(item.reviews_wanted, reviews)
    item.save()
    if is_new:
        job.review_status = ReviewStatus.PENDING
        job.save(update_fields=["review_status"])
        signals.review_opened.announce(ReviewItem, job=job, item=item)
    return item
