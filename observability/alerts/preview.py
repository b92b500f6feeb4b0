"""What a rule would have done over the last week. Nothing is sent, and no job is tagged."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial

from django.utils import timezone

from jobs.models import Job, Question
from observability.alerts import findings
from observability.alerts.caps import refusal_hits
from observability.alerts.levels import MEASURES, review_wait
from observability.alerts.models import Hit, Kind, Rule
from observability.alerts.scope import in_scope
from observability.alerts.wording import counted, duration

PERIOD = timedelta(days=7)
MOST_JOBS_READ = 20_000
SHORTEST_STEP = timedelta(minutes=30)
LONGEST_STEP = timedelta(hours=6)


@dataclass
class Episode:
    fired_at: datetime
    text: str
    resolved_at: datetime | None = None


@dataclass(frozen=True)
class Preview:
    verdict: str
    method: str
    present: str = ""
    episodes: list[Episode] = field(default_factory=list)
    hits: list[Hit] = field(default_factory=list)


def preview_rule(*, rule: Rule) -> Preview:
    now = timezone.now()
    if rule.kind == Kind.STALLED:
        reading = MEASURES[rule.kind](rule, now)
        verdict = "It would fire now." if reading.is_past else "It would not fire now."
        return Preview(verdict, "Workers leave no history to look back on.", reading.text)
    return _preview_level(rule, now) if rule.kind in MEASURES else _preview_hits(rule, now)


def _preview_level(rule: Rule, now: datetime) -> Preview:
    measure, step = MEASURES[rule.kind], timedelta(minutes=rule.window_minutes)
    if rule.kind == Kind.REVIEW_WAIT:
        measure = partial(review_wait, looking_back=True)
    step = LONGEST_STEP if rule.kind == Kind.QUALITY else min(step, LONGEST_STEP)
    step = max(step, SHORTEST_STEP)

    episodes: list[Episode] = []
    for steps_back in range(PERIOD // step, -1, -1):
        at = now - steps_back * step
        is_firing = bool(episodes) and episodes[-1].resolved_at is None
        reading = measure(rule, at)
        if reading.fires(rule, is_firing=is_firing) == is_firing:
            continue
        if is_firing:
            episodes[-1].resolved_at = at
        else:
            episodes.append(Episode(at, reading.text))
    return Preview(
        f"It would have fired {counted(len(episodes), 'time')} in the last 7 days.",
        f"Readings are {duration(step.total_seconds())} apart, so a brief spell may not show.",
        reading.text,
        episodes[::-1],
    )


def _preview_hits(rule: Rule, now: datetime) -> Preview:
    finished = Job.objects.filter(in_scope(rule), finished_at__range=(now - PERIOD, now))
    recent = finished.order_by("-finished_at").values("pk")[:MOST_JOBS_READ]
    if rule.kind == Kind.QUESTION_DEADLINE:
        asked = Question.objects.filter(job__in=recent, job__interactive=True)
        near = findings.near_deadline(rule, asked, now).order_by("-deadline")
        hits = findings.question_hits(rule, near, now)
    else:
        hits = findings.job_hits(
            rule, Job.objects.filter(pk__in=recent).order_by("-finished_at"), now
        )
        if rule.kind == Kind.SPENDING_CAP:
            hits += refusal_hits(rule, now - PERIOD, now)
    more = " or more" if len(hits) == findings.BATCH_SIZE else ""
    return Preview(
        f"It would have found {counted(len(hits), 'job')}{more} in the last 7 days.",
        f"The newest {MOST_JOBS_READ:,} finished jobs are read.",
        hits=hits,
    )
