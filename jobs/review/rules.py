"""Which rules a job meets. Those send it to review, as does being a reviewer's rerun."""

import random
from collections.abc import Sequence
from typing import Any

from django.db.models import Exists, OuterRef, Q, QuerySet

from jobs.graphs.registry import graph_names
from jobs.lib.prepared import prepared
from jobs.messages import last_question
from jobs.models import (
    Action,
    ActionKind,
    Draft,
    Job,
    Purpose,
    Question,
    Span,
    SpanKind,
    SpanStatus,
)
from jobs.review.intake import flag, is_decided
from jobs.review.models import Reason, ReviewItem, ReviewRule
from jobs.services import reserved_approvals
from jobs.services.agents import agent_tag
from jobs.services.breakpoints import stopped_mid_turn
from jobs.services.replays import turn_of
from jobs.states import JobStatus

MOST_QUESTIONS_READ = 50


def has_rule(**only: Any) -> Exists:
    """Of a job, to be read with it."""
    rules = ReviewRule.objects.filter(is_active=True, **only)
    return Exists(rules.filter(Q(graph="") | Q(graph=OuterRef("graph"))))


def review_by_rule(*, job: Job, **kwargs: Any) -> None:
    """Runs as every job finishes. With no rule, a worker makes no query for it."""
    if job.purpose == Purpose.EVAL or job.status == JobStatus.CANCELLED or is_decided(job):
        return
    rules = _rules_for(job.graph) if getattr(job, "has_rule", True) else []
    if not (rules or job.replay_of_id or "input_kind" in job.options):
        return
    if job.shares_checkpoints and stopped_mid_turn(job):
        return  # The rules get the turn when the run that goes on from here has ended.
    turn, reasons = turn_of(job), {}
    if met := [rule for rule in rules if rule.below_score is None and _meets(rule, turn)]:
        reasons[Reason.RULE] = "\n".join(rule.name for rule in met)
    if origin := _rerun_from(turn[0]):
        reasons[Reason.RERUN] = f"{origin.reviewer} asked for this rerun.\n{job.guidance}".strip()
    if reasons:
        flag(job, reasons, None, reviews=max((rule.reviews for rule in met), default=1))


def holding_rules_met(job: Job) -> list[ReviewRule]:
    """But for the judge's score. A job that ran out of budget meets all that fit its tags."""
    earlier = Draft.objects.filter(job=job).values_list("earlier_jobs", flat=True).get()
    turn = turn_of(job)
    others = Job.objects.filter(pk__in=set(earlier) - {each.pk for each in turn})
    turn = [*others.defer("output").order_by("created_at"), *turn]
    is_steered = _is_steered([each for each in turn if each == job or each.pk in earlier])
    return [
        rule
        for rule in _rules_for(job.graph)
        if rule.hold
        and (_has_tag(rule, turn) if job.cost_budget_exceeded else _meets(rule, turn, is_steered))
    ]


def reserved_tools(*, graph: str, **kwargs: Any) -> list[str]:
    return [
        rule.tool or reserved_approvals.EVERY_TOOL
        for rule in _rules_for(graph)
        if rule.reviewers_approve
    ]


def follow_agent_name(*, old: str, new: str, **kwargs: Any) -> None:
    ReviewRule.objects.filter(tag=agent_tag(old)).update(tag=agent_tag(new))


def approvals_for_reviewers() -> list[Question]:
    """The oldest open ones, among `MOST_QUESTIONS_READ` of the graphs that have such tools."""
    graphs = [name for name in graph_names() if reserved_approvals.reserved_tools(name)]
    asked = Question.objects.filter(closed_at=None, job__graph__in=graphs)
    asked = asked.exclude(job__purpose=Purpose.EVAL).select_related("job")
    oldest = asked.only("value", "answer_schema", "asked_at", "job__graph")[:MOST_QUESTIONS_READ]
    return list(filter(reserved_approvals.is_for_reviewers, oldest))


def _is_steered(jobs: Sequence[Job]) -> bool:
    """Whether the draft's state was changed from outside, which could set its confidence."""
    commands = [
        each.input["command"] for each in jobs[1:] if each.options.get("input_kind") == "command"
    ]
    is_edited = Action.objects.filter(job__in=jobs, kind=ActionKind.EDITED).exists()
    return is_edited or any(each.get("update") or each.get("goto") for each in commands)


@prepared
def _rules_for(graph: str) -> QuerySet[ReviewRule]:
    return ReviewRule.objects.filter(is_active=True, graph__in=("", graph))


def _meets(rule: ReviewRule, turn: Sequence[Job], is_steered: bool = False) -> bool:
    confidence = turn[-1].confidence
    calls = Span.objects.filter(job__in=turn, kind=SpanKind.TOOL, name=rule.tool)
    # Seeded, so that the same job always gets the same draw.
    draw = random.Random(f"{rule.pk} {turn[0].pk}").random()
    return (
        draw * 100 < rule.percent
        and _has_tag(rule, turn)
        and (
            rule.below_confidence is None
            or is_steered
            or (confidence is not None and confidence < rule.below_confidence)
        )
        and sum(job.running_cost_usd for job in turn) >= (rule.min_cost_usd or 0)
        and (not rule.tool or calls.exclude(status=SpanStatus.INTERRUPTED).exists())
    )


def _has_tag(rule: ReviewRule, turn: Sequence[Job]) -> bool:
    return not rule.tag or any(rule.tag in job.tags for job in turn)


def _rerun_from(job: Job) -> ReviewItem | None:
    """The review that started this turn of a conversation. Others state their own confidence."""
    if not (job.replay_of_id and (job.thread_id or last_question(job.input))):
        return None
    return ReviewItem.objects.filter(job=job.replay_of_id, rerun_job=job).first()
