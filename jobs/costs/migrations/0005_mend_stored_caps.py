"""Makes the caps that could not match do so, and adds the spend that their totals missed."""

import hashlib
import json
from collections import defaultdict
from datetime import UTC, date, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import migrations
from django.db.models import F, Q, Sum
from django.utils import timezone

from jobs.costs.subjects import metadata_values


def mend_caps(apps: Any, schema_editor: Any) -> None:
    caps = apps.get_model("costs", "SpendingCap").objects
    totals = apps.get_model("costs", "DailyTotal").objects
    users = apps.get_model(settings.AUTH_USER_MODEL).objects
    for cap in caps.all():
        if cap.scope == "user" and (user := users.filter(username=cap.subject).first()):
            cap.user, cap.subject = user, ""
        elif cap.scope == "thread":
            try:
                cap.subject = str(UUID(cap.subject))
            except ValueError:
                continue
        elif not totals.filter(tally__metadata_key=cap.metadata_key).exists():
            # With totals, the jobs' own key begins so.
            cap.metadata_key = cap.metadata_key.removeprefix("metadata.")
        names = ("scope", "metadata_key", "subject", "user", "period")
        if not caps.filter(**{name: getattr(cap, name) for name in names}).exists():
            cap.save()


def count_missed_spend(apps: Any, schema_editor: Any) -> None:
    """The totals hold deleted jobs too, so they are added to, and not counted anew."""
    DailyTotal = apps.get_model("costs", "DailyTotal")
    Job = apps.get_model("jobs", "Job")
    Span = apps.get_model("jobs", "Span")
    for tally in apps.get_model("costs", "Tally").objects.filter(scope="metadata"):
        missed: defaultdict[tuple[str, date], Decimal] = defaultdict(Decimal)
        key, month_ago = tally.metadata_key, timezone.now() - timedelta(days=32)
        jobs = Job.objects.filter(finished_at__lt=tally.counted_until, created_at__gte=month_ago)
        estimates = Span.objects.filter(~Q(status="running"), job__in=jobs, held_usd__gt=0)
        held = dict(estimates.values_list("job").annotate(Sum("held_usd")))
        fields = ("pk", "created_at", "running_cost_usd", "metadata")
        rows = jobs.values_list(*fields, "thread_metadata", "thread__metadata")
        for pk, created_at, usd, own, copied, current in rows.iterator():
            inherited = (current if copied is None else copied) or {}
            value = own.get(key)
            counted = value if isinstance(value, str) else json.dumps(value, sort_keys=True)
            for each in set(metadata_values(inherited | own, key)) - {counted}:
                digest = hashlib.sha256(repr((key, each)).encode()).hexdigest()
                missed[digest, created_at.astimezone(UTC).date()] += usd + held.get(pk, 0)
        DailyTotal.objects.bulk_create(
            (
                DailyTotal(tally=tally, subject_digest=digest, day=day, usd=usd)
                for (digest, day), usd in missed.items()
                if usd
            ),
            batch_size=1000,
        )


def mark_stopped_jobs(apps: Any, schema_editor: Any) -> None:
    allowances = apps.get_model("costs", "Allowance").objects
    allowances.filter(limit_usd__lt=F("job__max_cost_usd")).update(cap="a spending cap")


class Migration(migrations.Migration):
    dependencies = [
        ("costs", "0004_cap_users_and_refusals"),
        ("jobs", "0012_job_thread_metadata"),
    ]

    operations = [
        migrations.RunPython(step, migrations.RunPython.noop)
        for step in (mend_caps, count_missed_spend, mark_stopped_jobs)
    ]
