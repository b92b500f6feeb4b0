"""Caps over time. A job counts in the day and the month in which it was submitted.

Submission only refuses a job whose cap is used up. The cap is held when a job begins to make model
calls, and claims an allowance: so a queue of cheap jobs is not refused for their budgets.
"""

import hashlib
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

from django.db import connection, transaction

from jobs.costs.cap_refusals import count_refusal
from jobs.costs.models import Allowance, CapPeriod, CapScope, SpendingCap
from jobs.costs.subjects import Kind, Subject
from jobs.costs.tallies import EPOCH, ZERO, Spending, spending_of
from jobs.errors import InvalidInput, LimitReached
from jobs.lib.money import format_usd
from jobs.lib.prepared import prepared
from jobs.lib.text import clip_text
from jobs.models import Job, Span, SpanKind
from jobs.states import JobStatus
from jobs.storage.leases import check_held, worker_transaction

LONGEST_PERIOD = timedelta(days=31)
# Each costs a query. A job gets past a few only with a list as a value of its metadata.
MOST_ACCOUNTS = 100

_NO_LEASE = UUID(int=0)
_all_caps = prepared(SpendingCap.objects.all)


@dataclass(frozen=True)
class Ceiling:
    """The most that a job may cost in all. `cap` names the cap, if one is below its budget."""

    usd: Decimal
    cap: str = ""
    # The job is under a cap, and has an allowance of this size.
    is_set_aside: bool = False
    # The part of it that other jobs still hold, so that no call may count on it yet.
    withheld_usd: Decimal = ZERO


@dataclass(frozen=True)
class Account:
    """One subject's spending under one cap, in the period around `at`."""

    cap: SpendingCap
    subject: Subject
    name: str
    at: datetime

    @property
    def starts_at(self) -> datetime:
        return period_of(self.cap, self.at)[0]

    @property
    def resets_at(self) -> datetime | None:
        return period_of(self.cap, self.at)[1]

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


def period_of(cap: SpendingCap, at: datetime) -> tuple[datetime, datetime | None]:
    day = at.astimezone(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    if cap.period == CapPeriod.TOTAL:
        return EPOCH, None
    if cap.period == CapPeriod.DAY:
        return day, day + timedelta(days=1)
    return day.replace(day=1), (day.replace(day=1) + LONGEST_PERIOD).replace(day=1)


def accounts_of(job: Job, caps: list[SpendingCap] | None = None) -> list[Account]:
    """A cap that names the subject replaces the general one of its kind and period."""
    chosen: dict[tuple[Subject, str], Account] = {}
    for cap in _all_caps() if caps is None else caps:
        for subject in Kind.of(cap).subjects_of(job):
            name, place = _name_of(subject, job), (subject, cap.period)
            is_named = str(cap.user_id) == subject.value if cap.user_id else cap.subject == name
            if is_named or not (cap.user_id or cap.subject or place in chosen):
                chosen[place] = Account(cap, subject, name, job.created_at)
    return list(chosen.values())


def check_caps(job: Job) -> None:
    """Raise `LimitReached` for a new job under a cap that is used up."""
    if len(accounts := accounts_of(job)) > MOST_ACCOUNTS:
        raise InvalidInput(
            f"A job can count under {MOST_ACCOUNTS} caps at most, and its metadata puts it "
            f"under {len(accounts):,}.",
            field="metadata",
        )
    for account in accounts:
        if is_used_up(account.cap, spent := account.spending()):
            count_refusal(account.cap, account.subject, job)
            raise LimitReached(f"{format_usd(spent.usd)} has been spent of {account}.")


def is_used_up(cap: SpendingCap, spent: Spending) -> bool:
    """Calls stop short of a cap, so it is also used up once its last cents have failed a job."""
    too_little = min(max(spent.too_little_usd or ZERO, ZERO), cap.limit_usd / 20)
    return bool(cap.limit_usd - spent.usd <= too_little)


def room_under_caps(job: Job) -> Ceiling | None:
    """The least that any of its caps has left. None if it is under no cap."""
    rooms = [Ceiling(_left(account), str(account)) for account in accounts_of(job)]
    return min(rooms, key=lambda room: room.usd, default=None)


def stopping_allowance(job: Job) -> Allowance | None:
    """What a cap gave the job, if that ran out, and not the job's own budget."""
    if not job.cost_budget_exceeded:
        return None
    return Allowance.objects.filter(job=job).exclude(cap="").first()


def count_stop(*, job: Job, **kwargs: Any) -> None:
    """Receives `job_finished`. A cap with too little left for a call refuses work as well."""
    if stopping_allowance(job) and (accounts := accounts_of(job)):
        tightest = min(accounts, key=_left)
        transaction.on_commit(partial(count_refusal, tightest.cap, tightest.subject, job))


def room_to_go_on(stopped: Job, successor: Job) -> Ceiling | None:
    """`room_under_caps`, but $0 where that is no more than what the stopped call already had."""
    if (room := room_under_caps(successor)) is None:
        return None
    allowance = stopping_allowance(stopped)
    had_usd = allowance.limit_usd if allowance else stopped.max_cost_usd
    too_little = max(had_usd - stopped.metered_cost_usd, ZERO)
    cut = stopped.spans.filter(budget_effects__has_key="cut_short").order_by("-started_at")
    too_little += cut.values_list("cost_usd", flat=True).first() or ZERO
    return replace(room, usd=ZERO) if room.usd <= too_little else room


def check_room_to_go_on(stopped: Job, successor: Job) -> None:
    if (room := room_to_go_on(stopped, successor)) and not room.usd:
        raise LimitReached(f"The job would be stopped again by {room.cap}.")


def claim_allowance(
    job: Job, can_wait: bool, has_children: bool, *, takes_part: bool
) -> Ceiling | Account:
    """Set aside what the job may spend, or return the account in which others hold part of that.

    A job that cannot wait for them gets only what they have left. A child run `takes_part`: it
    starts with what they have left, and waits only if a call needs more.
    """
    ceiling = Ceiling(job.max_cost_usd)
    if job.lease is None or not (accounts := accounts_of(job)):
        return ceiling
    with worker_transaction():
        for digest in sorted(account.digest for account in accounts):
            with connection.cursor() as cursor:
                cursor.execute("SELECT pg_advisory_xact_lock(%s)", [int(digest[:15], 16)])
        # A job has one allowance, which by now may be that of the worker that took it over.
        check_held(job.pk, job.lease)
        rooms = [_room(account, job) for account in accounts]
        for account, (unspent, unclaimed) in zip(accounts, rooms, strict=True):
            if (room := unspent if can_wait else unclaimed) < ceiling.usd:
                ceiling = Ceiling(max(room, ZERO), str(account))
        free_usd = max(min(unclaimed for _, unclaimed in rooms), ZERO)
        if ceiling.usd > free_usd:
            if not (takes_part and job.options.get("called_by") and free_usd):
                return _tightest(accounts, rooms)
            ceiling = replace(ceiling, withheld_usd=ceiling.usd - free_usd)
        if can_wait and has_children and _has_waiting_descendant(job):
            return _tightest(accounts, rooms)
        claim = {"lease": job.lease, "limit_usd": min(ceiling.usd, free_usd), "cap": ceiling.cap}
        Allowance.objects.update_or_create(job_id=job.pk, defaults=claim)
    return replace(ceiling, is_set_aside=True)


def narrow_allowance(job: Job, limit_usd: Decimal) -> None:
    assert job.lease
    Allowance.objects.filter(job=job.pk, lease=job.lease).update(limit_usd=limit_usd)


def release_allowance(job: Job) -> None:
    """The row stays, as it tells afterwards whether a cap stopped the job."""
    assert job.lease
    Allowance.objects.filter(job=job.pk, lease=job.lease).update(lease=_NO_LEASE)


def ancestor_holds_allowance(job: Job) -> bool:
    parent_id = job.options.get("called_by")
    while parent := Job.objects.filter(pk=parent_id).only("lease", "options").first():
        if parent.lease and Allowance.objects.filter(job=parent.pk, lease=parent.lease).exists():
            return True
        parent_id = parent.options.get("called_by")
    return False


def _has_waiting_descendant(job: Job) -> bool:
    family: set[UUID] = set()
    parents, running = {job.pk}, Job.objects.filter(status=JobStatus.RUNNING)
    while parents:
        children = running.filter(options__called_by__in=list(map(str, parents)))
        parents = set(children.values_list("pk", flat=True)) - family
        family |= parents
    return Span.objects.filter(job__in=family, kind=SpanKind.WAIT, ended_at=None).exists()


def _tightest(accounts: list[Account], rooms: list[tuple[Decimal, Decimal]]) -> Account:
    return min(zip(accounts, rooms, strict=True), key=lambda each: each[1][1])[0]


def _room(account: Account, job: Job) -> tuple[Decimal, Decimal]:
    """What other jobs have not spent of the cap, and what they have not even claimed."""
    others = account.spending(without=job)
    unspent = account.cap.limit_usd - others.usd
    return unspent, unspent - others.claimed_usd


def _left(account: Account) -> Decimal:
    spent = account.spending()
    return ZERO if is_used_up(account.cap, spent) else account.cap.limit_usd - spent.usd


def _name_of(subject: Subject, job: Job) -> str:
    if subject.kind.scope != CapScope.USER:
        return subject.value
    users = filter(None, (job.owner, job.created_by))
    return next(user.username for user in users if str(user.pk) == subject.value)
