"""Rules on a figure, which is past its threshold at a given moment or is not."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta

from jobs.lib.money import format_usd
from jobs.models import Job, Purpose, Worker
from jobs.review.models import OPEN, ReviewItem
from jobs.states import JobStatus
from observability.alerts.models import Kind, Rule
from observability.alerts.notices import page_link
from observability.alerts.scope import entries_in_scope, entries_in_window, in_scope, window_start
from observability.alerts.wording import counted, duration, number, the_last
from observability.ledger.sums import Figures, exact_percentile, thumbs_given, total, totals_by
from observability.quality import quality_by_graph

# Counts of the jobs and reviews that are waiting stop here.
SAMPLE_LIMIT = 5000


@dataclass(frozen=True)
class Reading:
    is_past: bool
    text: str
    link: str = ""
    sample_size: float = math.inf

    def fires(self, rule: Rule, *, is_firing: bool) -> bool:
        # A sample that shrinks is no recovery: failing jobs drive their users away.
        return self.is_past and (is_firing or self.sample_size >= rule.min_sample)


def quality(rule: Rule, at: datetime) -> Reading:
    if not (judged := quality_by_graph(at).get(rule.graph)):
        return Reading(False, f"No {_job(rule)} was judged in the last 7 days.")
    mean, size = judged.mean, judged.sample_size
    text = (
        f"The judge's mean score over 7 days is {mean:.2f} of 5, on {counted(size, _job(rule))}. "
        f"The lowest allowed is {number(rule.threshold, 2)}."
    )
    return Reading(mean < float(rule.threshold), text, page_link("index"), size)


def error_rate(rule: Rule, at: datetime) -> Reading:
    by_code = totals_by(entries_in_window(rule, at), "error_code")
    figures = sum(by_code.values(), Figures())
    if not (size := figures.jobs):
        return _no_jobs(rule)
    codes = Counter({code: each.failed for code, each in sorted(by_code.items()) if code})
    causes = ", ".join(f"{n:,} with {code}" for code, n in codes.most_common(3) if n)
    text = (
        f"{figures.failed:,} of {_sample(rule, size, _job(rule))} failed "
        f"({number(100 * figures.error_rate)}%){causes and ': '}{causes}. "
        f"The limit is {number(rule.threshold, 2)}%.{_gone(figures)}"
    )
    link = _window_page(rule, at, status__exact=JobStatus.FAILED)
    return Reading(100 * figures.failed > rule.threshold * size, text, link, size)


def thumbs_down(rule: Rule, at: datetime) -> Reading:
    thumbs = thumbs_given(entries_in_scope(rule), window_start(rule, at), at)
    down = thumbs[False]
    if not (size := thumbs.total()):
        return Reading(False, f"No {_job(rule)} got a thumb in {the_last(rule.window_minutes)}.")
    text = (
        f"{down:,} of {_sample(rule, size, 'thumb')} on {_job(rule)}s pointed down "
        f"({number(100 * down / size)}%). The limit is {number(rule.threshold, 2)}%."
    )
    link = page_link("review_reviewitem_changelist")
    return Reading(100 * down > rule.threshold * size, text, link, size)


def p95_duration(rule: Rule, at: datetime) -> Reading:
    """Exact, and with the jobs that failed, since a timeout is the slowest of all."""
    entries = entries_in_window(rule, at).exclude(status=JobStatus.CANCELLED)
    size, p95 = exact_percentile(entries, 95)
    if p95 is None:
        return _no_jobs(rule)
    text = (
        f"The 95th percentile of run time is {duration(p95)}, over "
        f"{_sample(rule, size, _job(rule))}. The limit is {duration(rule.threshold)}."
    )
    return Reading(p95 > float(rule.threshold), text, _window_page(rule, at), size)


def spend(rule: Rule, at: datetime) -> Reading:
    figures = total(entries_in_window(rule, at))
    text = (
        f"The {_job(rule)}s of {the_last(rule.window_minutes)} cost "
        f"{format_usd(figures.cost_usd)}. The limit is {format_usd(rule.threshold)}."
        f"{_gone(figures)}"
    )
    return Reading(figures.cost_usd > rule.threshold, text, _window_page(rule, at))


def stalled(rule: Rule, at: datetime) -> Reading:
    """Of the present only: workers leave no history."""
    if workers := Worker.objects.alive().count():
        return Reading(False, f"{counted(workers, 'worker')} {_are(workers)} alive.")
    queued = Job.objects.filter(in_scope(rule), status=JobStatus.QUEUED).exclude(lane="")
    times = list(queued.order_by("created_at").values_list("queued_at", flat=True)[:SAMPLE_LIMIT])
    if not times:
        return Reading(False, f"No {_job(rule)} is queued.")
    text = (
        f"No worker is alive, and {_at_least(len(times), _job(rule))} {_are(len(times))} queued. "
        f"The oldest has waited {duration(max((at - min(times)).total_seconds(), 0))}."
    )
    return Reading(True, text, _jobs_page(rule, status__exact=JobStatus.QUEUED))


def review_wait(rule: Rule, at: datetime, *, looking_back: bool = False) -> Reading:
    limit = duration(rule.threshold * 3600)
    cutoff = at - min(timedelta(hours=float(rule.threshold)), timedelta(days=36_500))
    if looking_back:
        newest = ReviewItem.objects.order_by("-pk").values("pk")[:SAMPLE_LIMIT]
        items = ReviewItem.objects.filter(pk__in=newest).exclude(decided_at__lte=at)
    else:
        first_in_line = ReviewItem.objects.filter(OPEN, in_scope(rule, "job__")).order_by("pk")
        items = ReviewItem.objects.filter(pk__in=first_in_line.values("pk")[:SAMPLE_LIMIT])
    late = items.filter(in_scope(rule, "job__"), opened_at__lt=cutoff)
    if not (times := list(late.values_list("opened_at", flat=True))):
        return Reading(False, f"No review of a {_job(rule)} has waited over {limit}.")
    text = (
        f"{_at_least(len(times), _job(rule))} {_are(len(times))} still waiting for review after "
        f"{limit}. The oldest has waited {duration((at - min(times)).total_seconds())}."
    )
    return Reading(True, text, page_link("review_reviewitem_changelist"))


MEASURES: dict[str, Callable[[Rule, datetime], Reading]] = {
    Kind.QUALITY: quality,
    Kind.ERROR_RATE: error_rate,
    Kind.THUMBS_DOWN: thumbs_down,
    Kind.P95_DURATION: p95_duration,
    Kind.SPEND: spend,
    Kind.STALLED: stalled,
    Kind.REVIEW_WAIT: review_wait,
}


def _job(rule: Rule) -> str:
    return f"{rule.graph} job".strip()


def _are(count: int) -> str:
    return "is" if count == 1 else "are"


def _at_least(count: int, noun: str) -> str:
    return f"{count:,} or more {noun}s" if count == SAMPLE_LIMIT else counted(count, noun)


def _sample(rule: Rule, size: int, noun: str) -> str:
    return f"{counted(size, noun)} in {the_last(rule.window_minutes)}"


def _gone(figures: Figures) -> str:
    gone = figures.gone_jobs
    return f" Of the jobs, {gone:,} {_are(gone)} pruned or erased." if gone else ""


def _no_jobs(rule: Rule) -> Reading:
    return Reading(False, f"No {_job(rule)} ended in {the_last(rule.window_minutes)}.")


def _window_page(rule: Rule, at: datetime, **query: str) -> str:
    start = f"{window_start(rule, at):%Y-%m-%dT%H:%M:%SZ}"
    return _jobs_page(rule, **query, purpose__exact=Purpose.PRODUCTION, finished_after=start)


def _jobs_page(rule: Rule, **query: str) -> str:
    graph = {"graph": rule.graph} if rule.graph else {}
    return page_link("jobs_job_changelist", query=query | graph)
