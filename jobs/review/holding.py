"""Says which drafts wait for a person, and ends the wait at the deadline or on a cancel."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import Count, Min, QuerySet
from django.utils import timezone

from jobs.lib.prepared import prepared
from jobs.lib.sweeping import sweep
from jobs.models import ActionKind, Draft, Job
from jobs.review import signals
from jobs.review.intake import flag, withdraw_flag
from jobs.review.models import HOLDING, AtDeadline, Reason, ReviewItem, ReviewRule
from jobs.review.rules import holding_rules_met
from jobs.services import holds
from jobs.services.history import record_action
from jobs.services.lifecycle import lock_job
from jobs.services.permissions import SYSTEM
from jobs.states import Hold, JobStatus

# A draft that the judge has not scored by then is held.
LONGEST_SCORING = timedelta(minutes=2)
NO_SCORE_IN_TIME = "The judge gave no score in time."
BATCH_SIZE = 100


def screen_draft(*, job: Job, **kwargs: Any) -> str:
    """The `Hold` in which the job is to wait, if any."""
    if not (met := holding_rules_met(job)):
        return ""
    certain = [rule for rule in met if rule.below_score is None or job.cost_budget_exceeded]
    if certain:
        _hold(job, certain, "It ran out of budget." if job.cost_budget_exceeded else "")
    elif settings.AGENTOPS_JUDGE_MODEL:
        return Hold.SCORING
    else:
        _hold(job, met, "It has no score, since AGENTOPS_JUDGE_MODEL is not set.")
    return Hold.HELD


def drafts_to_score() -> QuerySet[Job]:
    return holds.waiting_for_review().filter(hold=Hold.SCORING)


@transaction.atomic
def take_score(*, scored: Job, score: float | None, detail: str) -> None:
    """Hold or release a draft that waits for the judge. With no score, it is held."""
    # A rerun keeps its job's id, and must not pass on a late score of the draft before it.
    same = drafts_to_score().filter(pk=scored.pk, started_at=scored.started_at)
    job = same.select_for_update(no_key=True).first()
    if job is None:
        return
    met = [
        rule
        for rule in holding_rules_met(job)
        if score is None or rule.below_score is None or score < rule.below_score
    ]
    if met:
        holds.hold_scored(job)
        _hold(job, met, detail)
    else:
        holds.release(job)


def end_overdue_holds() -> None:
    """The scheduler's task."""
    now = timezone.now()
    jobs = {job.pk: job for job in _unscored_since(now - LONGEST_SCORING)}
    sweep(
        jobs,
        lambda pk: take_score(scored=jobs[pk], score=None, detail=NO_SCORE_IN_TIME),
        noun="job",
    )
    sweep(_past_deadline(now), _pass_deadline, noun="job")


@prepared
def _unscored_since(then: datetime) -> QuerySet[Job]:
    return drafts_to_score().filter(draft__held_at__lt=then).only("started_at")[:BATCH_SIZE]


@prepared
def _past_deadline(now: datetime) -> QuerySet[ReviewItem, UUID]:
    overdue = ReviewItem.objects.filter(HOLDING, deadline__lte=now).order_by("deadline")
    return overdue.values_list("job", flat=True)[:BATCH_SIZE]


def let_go_of_cancelled(*, job: Job, **kwargs: Any) -> None:
    """Runs as every job finishes, and makes no query for one that was never held."""
    if job.hold and job.status == JobStatus.CANCELLED and (item := _stop_holding(job)):
        withdraw_flag(job, item, (Reason.HELD.value, None), "It was cancelled while it was held.")


def held_figures() -> dict[str, Any]:
    """How many answers wait for a person, and since when the oldest does."""
    return ReviewItem.objects.filter(HOLDING).aggregate(count=Count("pk"), since=Min("held_at"))


def _hold(job: Job, rules: Sequence[ReviewRule], detail: str) -> None:
    """Of several rules, the one that would withhold it decides, and then the soonest."""
    rule = min(rules, key=lambda each: (each.at_deadline == AtDeadline.RELEASE, each.hold_minutes))
    reason = "\n".join([*(each.name for each in rules), detail]).strip()
    item = flag(job, {Reason.HELD: reason}, None, reviews=max(each.reviews for each in rules))
    held_at = Draft.objects.filter(job=job).values_list("held_at", flat=True).get()
    item.is_holding, item.held_at = True, held_at or timezone.now()
    item.deadline = timezone.now() + timedelta(minutes=rule.hold_minutes)
    item.at_deadline, item.notice = rule.at_deadline, rule.message
    item.save()
    signals.draft_held.announce(ReviewItem, job=job, item=item)


def _pass_deadline(job_id: UUID) -> None:
    """The item stays in the queue, so that a person still sees it."""
    job = lock_job(job_id)
    if (item := _stop_holding(job, deadline__lte=timezone.now())) is None:
        return
    is_released = item.at_deadline == AtDeadline.RELEASE
    kind = ActionKind.RELEASED if is_released else ActionKind.WITHHELD
    flag(job, {Reason.DEADLINE: f"Nobody reviewed it in time, so it was {kind}."}, None)
    record_action(job, kind, SYSTEM)
    if is_released:
        holds.release(job)
    else:
        holds.withhold(job, item.notice)


def _stop_holding(job: Job, **only_if: Any) -> ReviewItem | None:
    if item := job.review_items.select_for_update().filter(HOLDING, **only_if).first():
        item.is_holding = False
        item.save(update_fields=["is_holding"])
    return item
