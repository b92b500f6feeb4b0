"""Rules on single jobs and questions, each of which is found and reported once."""

from datetime import datetime, timedelta
from typing import Any

from django.db.models import Exists, F, OuterRef, Q, QuerySet, Value
from django.db.models.functions import Coalesce

from jobs.lib.money import format_usd
from jobs.models import Job, Question
from jobs.states import JobStatus
from observability.alerts.caps import cap_hits, refusal_hits
from observability.alerts.models import Hit, Kind, Rule
from observability.alerts.scope import OVERLAP, in_scope
from observability.alerts.wording import counted, duration, number

BATCH_SIZE = 1000
# These may have spent already, and may not end for hours.
UNDER_WAY = (JobStatus.RUNNING, JobStatus.WAITING, JobStatus.PAUSED)
# A job that a cap stopped is left to the rule on caps.
_RAN_INTO_BUDGET = Q(cost_budget_exceeded=True) & ~Q(allowance__cap__gt="")


def new_hits(rule: Rule, now: datetime) -> list[Hit]:
    """Up to a batch, unsaved, of what the rule has not found before."""
    unseen = ~Exists(Hit.objects.filter(rule=rule, subject=OuterRef("pk")))
    if rule.kind == Kind.QUESTION_DEADLINE:
        return question_hits(rule, open_questions(rule, now).filter(unseen), now)
    candidates = Q(finished_at__gt=rule.checked_at - OVERLAP)
    if rule.kind == Kind.SPENDING_CAP:
        jobs, since = Job.objects.filter(candidates, in_scope(rule)), rule.checked_at - OVERLAP
        reached = cap_hits(rule, jobs, now, only_new=True)
        return reached + refusal_hits(rule, since, now, only_new=True)
    if rule.kind == Kind.COSTLY_JOB:
        candidates |= Q(status__in=UNDER_WAY)
    return job_hits(rule, Job.objects.filter(candidates, in_scope(rule), unseen), now)


def job_hits(rule: Rule, jobs: QuerySet[Job], now: datetime) -> list[Hit]:
    if rule.kind == Kind.SPENDING_CAP:
        return cap_hits(rule, jobs, now)
    if rule.kind == Kind.COSTLY_JOB:
        matches = Q(running_cost_usd__gt=rule.threshold) | _RAN_INTO_BUDGET
    else:
        matches = Q(run_seconds__gt=float(rule.threshold))
    found = (
        jobs.filter(matches)
        .annotate(ran_into_budget=_RAN_INTO_BUDGET)
        .only("graph", "finished_at", "run_seconds", "running_cost_usd", "max_cost_usd")
    )
    return [
        Hit(rule=rule, subject=job.pk, job_id=job.pk, text=_describe(rule, job), found_at=now)
        for job in found[:BATCH_SIZE]
    ]


def open_questions(rule: Rule, now: datetime) -> QuerySet[Question]:
    due = Question.objects.filter(closed_at=None, deadline__lte=now + _lead(rule))
    return near_deadline(rule, due.filter(in_scope(rule, "job__")), now)


def near_deadline(rule: Rule, questions: QuerySet[Question], now: datetime) -> QuerySet[Question]:
    """A question with a short deadline is near it only once half of its time has passed."""
    return questions.alias(
        left=F("deadline") - Coalesce("closed_at", Value(now)),
        waited=Coalesce("closed_at", Value(now)) - F("asked_at"),
    ).filter(Q(left__lte=_lead(rule)), left__lte=F("waited"))


def question_hits(rule: Rule, questions: QuerySet[Question], now: datetime) -> list[Hit]:
    rows = questions.values_list("pk", "job_id", "job__graph", "deadline")[:BATCH_SIZE]
    return [
        Hit(
            rule=rule,
            subject=pk,
            job_id=job_id,
            text=f"({graph}) needs an answer by {deadline:%H:%M:%S} UTC on {deadline:%d %B}.",
            found_at=now,
        )
        for pk, job_id, graph, deadline in rows
    ]


def summarise(rule: Rule, count: int, refusals: int) -> str:
    """`refusals` are those of the `count` hits that are of no job."""
    if rule.kind == Kind.QUESTION_DEADLINE:
        limit = duration(rule.threshold)
        return f"{counted(count, 'question')} will time out within {limit}, unless answered."
    if rule.kind == Kind.SPENDING_CAP:
        counts = {
            f"reached {number(rule.threshold, 2)}%": count - refusals,
            "refused jobs": refusals,
        }
        return " ".join(f"{counted(n, 'spending cap')} {what}." for what, n in counts.items() if n)
    if rule.kind == Kind.COSTLY_JOB:
        limit, whose = format_usd(rule.threshold), "its" if count == 1 else "their"
        return f"{counted(count, 'job')} cost over {limit} or ran into {whose} budget."
    return f"{counted(count, 'job')} ran over {duration(rule.threshold)}."


def _describe(rule: Rule, job: Any) -> str:
    if rule.kind == Kind.SLOW_JOB:
        return f"({job.graph}) ran for {duration(job.run_seconds)}."
    cost = format_usd(job.running_cost_usd) + ("" if job.finished_at else " so far")
    budget = f", and ran into its budget of {format_usd(job.max_cost_usd)}"
    return f"({job.graph}) cost {cost}{budget if job.ran_into_budget else ''}."


def _lead(rule: Rule) -> timedelta:
    return timedelta(seconds=float(rule.threshold))
