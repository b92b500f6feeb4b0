"""Which jobs a rule is about."""

from datetime import datetime, timedelta

from django.db.models import Q, QuerySet

from jobs.models import Job, Purpose
from observability.alerts.models import Rule

# A job's finished_at is set before its commit, and by another host's clock. So each sweep
# starts this much before the end of the one before.
OVERLAP = timedelta(minutes=2)


def in_scope(rule: Rule, path: str = "") -> Q:
    """`path` leads from another model to its job, as `job__` does."""
    graph = {f"{path}graph": rule.graph} if rule.graph else {}
    return Q(**{f"{path}purpose": Purpose.PRODUCTION}, **graph)


def window_start(rule: Rule, at: datetime) -> datetime:
    return at - timedelta(minutes=rule.window_minutes)


def finished_between(rule: Rule, start: datetime, end: datetime) -> QuerySet[Job]:
    """Newest first."""
    jobs = Job.objects.filter(in_scope(rule), finished_at__gt=start, finished_at__lte=end)
    return jobs.order_by("-finished_at")
