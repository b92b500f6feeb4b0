"""Caps over time. A job counts in the day and the month in which it was submitted.

Submission only refuses a job whose cap is used up. The cap is held at a job's first model call,
where the job claims an allowance: so a queue of cheap jobs is not refused for their budgets.
"""

import hashlib
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from django.db import connection, transaction

from jobs.costs.models import Allowance, CapPeriod, CapScope, SpendingCap
from jobs.costs.tallies import EPOCH, ZERO, Spending, Subject, spending_of, subjects_of
from jobs.errors import LimitReached
from jobs.lib.money import format_usd
from jobs.lib.prepared import prepared
from jobs.lib.text import clip_text
from jobs.models import Job

LONGEST_PERIOD = timedelta(days=31)

_all_caps = prepared(SpendingCap.objects.all)


@dataclass(frozen=True)
class Ceiling:
    """The most that a job may cost in all. `cap` names the cap, if one is below its budget."""

    usd: Decimal
    cap: str = ""


@dataclass(frozen=True)
class Account:
    """One subject's spending under one cap, in the period around `at`."""

    cap: SpendingCap
    subject: Subject
    name: str
    at: datetime

    @property
    def starts_at(self) -> datetime:
        day = self.at.astimezone(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
        if self.cap.period == CapPeriod.TOTAL:
            return EPOCH
        return day if self.cap.period == CapPeriod.DAY else day.replace(day=1)

    @property
    def resets_at(self) -> datetime | None:
        if self.cap.period == CapPeriod.TOTAL:
            return None
        if self.cap.period == CapPeriod.DAY:
            return self.starts_at + timedelta(days=1)
        return (self.starts_at + LONGEST_PERIOD).replace(day=1)

    @property
    def digest(self) -> str:
        return hashlib.sha256(f"{self.cap.pk} {self.subject.digest}".encode()).hexdigest()

    def __str__(self) -> str:
        cap, resets_at = self.cap, self.resets_at
        resets = f"resets on {resets_at:%Y-%m-%d at %H:%M} UTC" if resets_at else "does not reset"
        return (
            f"the {cap.get_period_display().lower()} cap of {format_usd(cap.limit_usd)} for "
            f"{cap.noun} {clip_text(self.name, 100)}, which {resets}"
        )

    def spending(self, *, without: Job | None = None) -> Spending:
        return spending_of(self.subject, self.starts_at, self.resets_at, without=without)


def accounts_of(job: Job, caps: list[SpendingCap] | None = None) -> list[Account]:
    """A cap that names the subject replaces the general one of its kind and period."""
    chosen: dict[tuple[str, ...], Account] = {}
    for cap in _all_caps() if caps is None else caps:
        for subject in subjects_of(job, cap):
            name = _name_of(subject, job)
            kind = (cap.scope, cap.metadata_key, cap.period, name)
            if cap.subject == name or (not cap.subject and kind not in chosen):
                chosen[kind] = Account(cap, subject, name, job.created_at)
    return list(chosen.values())


def check_caps(job: Job) -> None:
    """Raise `LimitReached` for a new job under a cap that is used up."""
    for account in accounts_of(job):
        spent, limit = account.spending(), account.cap.limit_usd
        # Calls stop short of a cap, so it is also used up once its last cents have failed a job.
        too_little = min(max(spent.too_little_usd or ZERO, ZERO), limit / 20)
        if limit - spent.usd <= too_little:
            raise LimitReached(f"{format_usd(spent.usd)} has been spent of {account}.")


def claim_allowance(job: Job, can_wait: bool) -> Ceiling | None:
    """Set aside what the job may spend. None while running jobs hold part of that.

    A job that cannot wait for them gets only what they have left.
    """
    ceiling = Ceiling(job.max_cost_usd)
    if job.lease is None or not (accounts := accounts_of(job)):
        return ceiling
    with transaction.atomic():
        for digest in sorted(account.digest for account in accounts):
            with connection.cursor() as cursor:
                cursor.execute("SELECT pg_advisory_xact_lock(%s)", [int(digest[:15], 16)])
        rooms = [_room(account, job) for account in accounts]
        for account, (unspent, unclaimed) in zip(accounts, rooms, strict=True):
            if (room := unspent if can_wait else unclaimed) < ceiling.usd:
                ceiling = Ceiling(max(room, ZERO), str(account))
        if any(ceiling.usd > max(unclaimed, ZERO) for _, unclaimed in rooms):
            return None
        claim = {"lease": job.lease, "limit_usd": ceiling.usd}
        Allowance.objects.update_or_create(job_id=job.pk, defaults=claim)
    return ceiling


def _room(account: Account, job: Job) -> tuple[Decimal, Decimal]:
    """What other jobs have not spent of the cap, and what they have not even claimed."""
    others = account.spending(without=job)
    unspent = account.cap.limit_usd - others.usd
    return unspent, unspent - others.claimed_usd


def _name_of(subject: Subject, job: Job) -> str:
    if subject.scope != CapScope.USER:
        return subject.value
    users = filter(None, (job.owner, job.created_by))
    return next(user.username for user in users if str(user.pk) == subject.value)
