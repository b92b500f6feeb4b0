"""Spend by the minute, so that a day's sum reads 1,440 rows a graph however many jobs ran."""

from datetime import timedelta

from django.db.models import Max, Sum
from django.db.models.functions import TruncMinute
from django.utils import timezone

from jobs.models import Job, Purpose
from observability.alerts.models import MinuteSpend
from observability.alerts.scope import OVERLAP

# The longest window, at the start of a preview.
KEPT = timedelta(days=14)


def roll_up_spend() -> None:
    """Compute the latest minutes afresh; the first time, all that are kept."""
    oldest = timezone.now() - KEPT
    latest = MinuteSpend.objects.aggregate(latest=Max("minute", default=oldest))["latest"]
    start = min(max(latest, oldest), timezone.now()) - OVERLAP
    minutes = (
        Job.objects.filter(
            purpose=Purpose.PRODUCTION, finished_at__gte=start.replace(second=0, microsecond=0)
        )
        .values("graph", minute=TruncMinute("finished_at"))
        .annotate(cost_usd=Sum("running_cost_usd"))
        .order_by("minute", "graph")  # Two writers lock rows in the same order.
    )
    MinuteSpend.objects.bulk_create(
        [MinuteSpend(**row) for row in minutes],
        update_conflicts=True,
        unique_fields=["minute", "graph"],
        update_fields=["cost_usd"],
        batch_size=5000,
    )
