"""Sends jobs to review that nobody has doubted: by a rule, or as a reviewer's rerun."""

import random
from collections.abc import Sequence
from typing import Any

from django.db.models import QuerySet

from jobs.lib.prepared import prepared
from jobs.messages import last_question
from jobs.models import Job, Purpose, Span, SpanKind, SpanStatus
from jobs.review.intake import flag
from jobs.review.models import Reason, ReviewItem, ReviewRule
from jobs.services.breakpoints import stopped_mid_turn
from jobs.services.replays import turn_of
from jobs.states import JobStatus


def review_by_rule(*, job: Job, **kwargs: Any) -> None:
    """Runs as every job finishes. With no rule, it makes one query."""
    if job.purpose == Purpose.EVAL or job.status == JobStatus.CANCELLED:
        return
    rules = _rules_for(job.graph)
    if not (rules or job.replay_of_id or "input_kind" in job.options):
        return
    if job.shares_checkpoints and stopped_mid_turn(job):
        return  # The rules get the turn when the run that goes on from here has ended.
    turn, reasons = turn_of(job), {}
    if met := [rule for rule in rules if _meets(rule, turn)]:
        reasons[Reason.RULE] = "\n".join(rule.name for rule in met)
    if origin := _rerun_from(turn[0]):
        reasons[Reason.RERUN] = f"{origin.reviewer} asked for this rerun.\n{job.guidance}".strip()
    if reasons:
        flag(job, reasons, None, reviews=max((rule.reviews for rule in met), default=1))


@prepared
def _rules_for(graph: str) -> QuerySet[ReviewRule]:
    return ReviewRule.objects.filter(is_active=True, graph__in=("", graph))


def _meets(rule: ReviewRule, turn: Sequence[Job]) -> bool:
    calls = Span.objects.filter(job__in=turn, kind=SpanKind.TOOL, name=rule.tool)
    # Seeded, so that the same job always gets the same draw.
    draw = random.Random(f"{rule.pk} {turn[0].pk}").random()
    return (
        draw * 100 < rule.percent
        and (not rule.tag or any(rule.tag in job.tags for job in turn))
        and sum(job.running_cost_usd for job in turn) >= (rule.min_cost_usd or 0)
        and (not rule.tool or calls.exclude(status=SpanStatus.INTERRUPTED).exists())
    )


def _rerun_from(job: Job) -> ReviewItem | None:
    """The review that started this turn of a conversation. Others state their own confidence."""
    if not (job.replay_of_id and (job.thread_id or last_question(job.input))):
        return None
    return ReviewItem.objects.filter(job=job.replay_of_id, rerun_job=job).first()
