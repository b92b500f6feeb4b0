"""Where each subject of a cap stands in the present period."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from django.contrib.auth.models import User
from django.db.models import Count, Max, QuerySet, Sum
from django.utils import timezone

from jobs.costs.cap_refusals import refused_since
from jobs.costs.caps import is_used_up, period_of
from jobs.costs.models import CapRefusal, CapScope, SpendingCap
from jobs.costs.subjects import Kind, Subject, thread_id_in
from jobs.costs.tallies import Spending, find_subjects, spending_by_digest, spending_of


@dataclass(frozen=True)
class Standing:
    digest: str
    spent_usd: Decimal
    is_used_up: bool
    refused: int = 0
    last_refused_at: datetime | None = None


def standings_of(cap: SpendingCap, at: datetime) -> list[Standing]:
    """Those who are refused come first, and then those who have spent the most."""
    start, end = period_of(cap, at)
    by_subject = cap.refusals.filter(day__gte=start.date()).values_list("subject_digest")
    refusals = {digest: rest for digest, *rest in by_subject.annotate(Sum("count"), Max("last_at"))}
    if only := _named_subject(cap):
        spendings = {only.digest: spending_of(only, start, end)}
    elif cap.only_for:
        return []
    else:
        spendings = dict.fromkeys(refusals, Spending())
        spendings |= spending_by_digest(Kind.of(cap), start, end)
        alike = {"scope": cap.scope, "metadata_key": cap.metadata_key, "period": cap.period}
        for replaced in filter(None, map(_named_subject, SpendingCap.objects.filter(**alike))):
            spendings.pop(replaced.digest, None)
    rows = [
        Standing(digest, spent.usd, is_used_up(cap, spent), *refusals.get(digest, ()))
        for digest, spent in spendings.items()
    ]
    return sorted(rows, key=lambda row: (not row.is_used_up, not row.refused, -row.spent_usd))


def names_of(cap: SpendingCap, digests: set[str], at: datetime) -> dict[str, str]:
    """By digest. A subject whose jobs were all erased has no name."""
    if cap.only_for:
        return dict.fromkeys(digests, cap.only_for)
    refused = cap.refusals.filter(subject_digest__in=digests).exclude(subject="")
    values = dict(refused.values_list("subject_digest", "subject"))
    if missing := digests - values.keys():
        found = find_subjects(Kind.of(cap), missing, *period_of(cap, at))
        values |= {digest: subject.value for digest, subject in found.items()}
    if cap.scope != CapScope.USER:
        return values
    users = {str(user.pk): user.username for user in User.objects.filter(pk__in=values.values())}
    return {digest: users[value] for digest, value in values.items() if value in users}


def recent_refusals() -> QuerySet[CapRefusal]:
    """Those of today and yesterday, so that none drops out of sight at midnight."""
    midnight = timezone.now().replace(hour=0, minute=0, second=0, microsecond=0)
    return CapRefusal.objects.filter(refused_since(midnight - timedelta(days=1)))


def recent_refusal_figures() -> dict[str, Any]:
    """How many jobs were refused, by how many caps, and one of those caps."""
    return recent_refusals().aggregate(
        jobs=Sum("count"), caps=Count("cap", distinct=True), cap_id=Max("cap")
    )


def _named_subject(cap: SpendingCap) -> Subject | None:
    value = cap.subject
    if cap.scope == CapScope.USER and (cap.user_id or cap.subject):
        named = User.objects.filter(username=cap.subject).values_list("pk", flat=True)
        value = str(cap.user_id or named.first() or "")
    elif cap.scope == CapScope.THREAD and value != thread_id_in(value):
        return None
    return Subject(Kind.of(cap), value) if value else None
