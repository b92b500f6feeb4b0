"""The scheduler's pass over the rules. Whoever holds a rule's row decides for it alone."""

from datetime import datetime, timedelta
from typing import Any

from django.db import transaction
from django.db.models import Count, F, Func, Min, Value
from django.utils import timezone

from jobs.lib.sweeping import sweep
from jobs.models import Job
from observability.alerts import findings
from observability.alerts.levels import MEASURES
from observability.alerts.models import FIRING, Alert, Hit, Kind, Rule
from observability.alerts.notices import Event, Notice, job_link, page_link, send_notice
from observability.alerts.scope import window_start
from observability.alerts.services import (
    MOST_DETAILS,
    MOST_JOBS,
    notify_new_routes,
    open_alert,
    resolve_alert,
)
from observability.alerts.signals import job_tagged
from observability.alerts.wording import counted, the_last
from observability.ledger.recording import record_again
from observability.ledger.selection import is_filled

# How long a first finding waits for the rest of its burst.
GATHER = timedelta(seconds=10)
# The pause before an alert's second message. It doubles with each, up to the rule's window.
FIRST_PAUSE = timedelta(seconds=30)
# How long a figure must be back in bounds, so that one at its threshold does not flap.
CALM = timedelta(seconds=30)
# After a longer gap between checks, nothing is known of how long a condition has held.
LONGEST_GAP = timedelta(seconds=30)
HISTORY_KEPT = timedelta(days=365)
# The kinds whose figure is a sum over the ledger.
_SUMMED = (Kind.SPEND, Kind.ERROR_RATE, Kind.P95_DURATION, Kind.THUMBS_DOWN)


def check_rules() -> None:
    sweep(Rule.objects.values_list("pk", flat=True), _check_unless_held, noun="alert rule")
    with transaction.atomic():
        for alert in Alert.objects.select_for_update(skip_locked=True).filter(FIRING, rule=None):
            resolve_alert(alert=alert, resolution="The rule was deleted.")


def prune_history() -> None:
    now = timezone.now()
    Alert.objects.filter(resolved_at__lt=now - HISTORY_KEPT).delete()
    Hit.objects.filter(rule=None, alert=None).delete()


def _check_unless_held(rule_id: int) -> None:
    unheld = Rule.objects.select_for_update(no_key=True, skip_locked=True)
    if rule := unheld.filter(pk=rule_id).first():
        _check(rule, timezone.now())


def _check(rule: Rule, now: datetime) -> None:
    alert = rule.alerts.filter(FIRING).first()
    if alert and rule.is_active:
        notify_new_routes(rule=rule, alert=alert)
    is_complete = True
    if not rule.is_active:
        rule.turning_since = None
        rule.hits.filter(alert=None).delete()
        if alert:
            resolve_alert(alert=alert, resolution="The rule was switched off.")
    elif rule.kind in MEASURES:
        _check_level(rule, alert, now)
    else:
        is_complete = _collect_hits(rule, now) < findings.BATCH_SIZE
        _report_hits(rule, alert, now)
    if is_complete:
        rule.checked_at = now
    rule.save(update_fields=["checked_at", "turning_since"])


def _check_level(rule: Rule, alert: Alert | None, now: datetime) -> None:
    if alert and rule.kind in _SUMMED and not is_filled(since=window_start(rule, now)):
        rule.turning_since = None  # A part of the window would look like a recovery.
        return
    reading = MEASURES[rule.kind](rule, now)
    is_firing = alert is not None
    if reading.fires(rule, is_firing=is_firing) == is_firing:
        rule.turning_since = None
        return
    if rule.turning_since is None or now - rule.checked_at > LONGEST_GAP:
        rule.turning_since = now
    if now - rule.turning_since < _patience(rule, is_firing=is_firing):
        return
    rule.turning_since = None
    if alert:
        resolve_alert(alert=alert, resolution=reading.text)
    else:
        notice = Notice(reading.text, reading.link)
        send_notice(open_alert(rule=rule, notice=notice), Event.FIRED, notice)


def _patience(rule: Rule, *, is_firing: bool) -> timedelta:
    if rule.kind == Kind.STALLED:
        return timedelta(seconds=0 if is_firing else float(rule.threshold))
    return CALM if is_firing else timedelta(0)


def _collect_hits(rule: Rule, now: datetime) -> int:
    hits = Hit.objects.bulk_create(findings.new_hits(rule, now))
    if rule.tag and hits:
        untagged = Job.objects.filter(pk__in=[hit.job_id for hit in hits]).exclude(
            tags__contains=[rule.tag]
        )
        jobs = list(untagged.defer("input", "output", "corrected_output"))
        untagged.update(tags=Func(F("tags"), Value(rule.tag), function="array_append"))
        record_again(job_ids=[job.pk for job in jobs])
        for job in jobs:
            job.tags.append(rule.tag)
            job_tagged.announce(Job, job=job, tag=rule.tag)
    return len(hits)


def _report_hits(rule: Rule, alert: Alert | None, now: datetime) -> None:
    unsent = rule.hits.filter(alert=None)
    is_on_questions = rule.kind == Kind.QUESTION_DEADLINE
    if is_on_questions:
        unsent.exclude(subject__in=findings.open_questions(rule, now).values("pk")).delete()
    waiting = unsent.aggregate(count=Count("pk"), since=Min("found_at"))
    if waiting["count"]:
        if now - waiting["since"] >= GATHER and (not alert or _has_paused(rule, alert, now)):
            _send_hits(rule, alert, waiting["count"])
    elif alert and is_on_questions:
        if not findings.open_questions(rule, now).exists():
            resolve_alert(alert=alert, resolution="No open question is near its deadline now.")
    elif alert and alert.noticed_at <= window_start(rule, now):
        total = counted(alert.hits.count(), "job")
        resolution = f"No further job in {the_last(rule.window_minutes)}, after {total} in all."
        resolve_alert(alert=alert, resolution=resolution)


def _has_paused(rule: Rule, alert: Alert, now: datetime) -> bool:
    # A question cannot wait long: its deadline would pass before anybody heard of it.
    doublings = 1 if rule.kind == Kind.QUESTION_DEADLINE else 20
    pause = FIRST_PAUSE * 2 ** min(alert.notices - 1, doublings)
    return alert.noticed_at <= max(now - pause, window_start(rule, now))


def _send_hits(rule: Rule, alert: Alert | None, count: int) -> None:
    unsent = rule.hits.filter(alert=None)
    of_jobs, refusals = unsent.exclude(job_id=None), unsent.filter(job_id=None)
    jobs: list[Any] = list(of_jobs.order_by("pk").values_list("job_id", "text")[:MOST_JOBS])
    details = list(refusals.order_by("pk").values_list("text", flat=True)[:MOST_DETAILS])
    summary = findings.summarise(rule, count, refusals.count())
    event = Event.UPDATED if alert else Event.FIRED
    alert = alert or open_alert(rule=rule, notice=Notice(summary))
    unsent.update(alert=alert)
    link = page_link("alerts_alert_change", alert.pk)
    if count == len(jobs) == 1:
        link = job_link(jobs[0][0])
    if count > (shown := len(jobs) + len(details)):
        details.insert(0, f"The first {shown} follow; the page has more.")
    send_notice(alert, event, Notice(summary, link, details, jobs))
