"""Enters the jobs that only the dashboard's roll-ups still know, as they were pruned or erased.

What an hour's roll-up holds beyond the jobs that are left of that hour is what is gone. The jobs
that are left are entered by the scheduler. Nothing here locks a job.
"""

import hashlib
import json
import math
import struct
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, timedelta
from typing import Any

from django.db import migrations
from django.db.models import Count
from django.db.models.functions import Coalesce, TruncHour

Figures = defaultdict[str, Counter[str]]

# The formats of the roll-ups and of the ledger, as they are at this migration.
BIN_RATIO, NO_BIN, RECORD = 1.05, -(2**15), struct.Struct("<Iqhhx")
UNKNOWN_CAUSE = {"code": "", "error": "Not known", "node": "", "message": ""}
UNKNOWN_KEY = hashlib.sha256(json.dumps(list(UNKNOWN_CAUSE.values())).encode()).hexdigest()[:16]


def enter_gone_jobs(apps: Any, schema_editor: Any) -> None:
    Entry, CallName = apps.get_model("ledger", "Entry"), apps.get_model("ledger", "CallName")
    if (watermark := apps.get_model("dashboard", "Watermark").objects.first()) is None:
        return
    counted = apps.get_model("jobs", "Job").objects.filter(
        purpose="production", finished_at__lt=watermark.rolled_until
    )
    by_hour = counted.values_list(TruncHour("finished_at", tzinfo=UTC), "graph")
    left = {(hour, graph): count for hour, graph, count in by_hour.annotate(Count("pk"))}
    hours = apps.get_model("dashboard", "Rollup").objects.filter(grain="hour").order_by("start")
    entries: list[Any] = []
    ids: dict[int, int] = {}
    for rollup in hours.iterator():
        gone: Figures = defaultdict(Counter, {k: Counter(v) for k, v in rollup.figures.items()})
        kept = left.get((rollup.start, rollup.graph), 0)
        if gone["statuses"].total() <= kept:
            continue
        if kept:
            hour = {
                "finished_at__gte": rollup.start,
                "finished_at__lt": rollup.start + timedelta(hours=1),
            }
            subtract(gone, counted.filter(graph=rollup.graph, **hour))
        first, *others = (
            Entry(graph=rollup.graph, finished_at=rollup.start, created_at=rollup.start, **fields)
            for fields in jobs_of(gone)
        )
        # How the totals were shared among the jobs is not known, so the first entry has them all.
        totals = +gone["totals"]
        first.nanodollars = 1000 * totals["microdollars"]
        first.tokens, first.unpriced_calls = totals["tokens"], totals["unpriced_calls"]
        for kind in ("agent", "model"):
            for name, spent in (+gone[f"microdollars_by_{kind}"]).items():
                digest, named = term(kind, name[:200]), {"kind": kind, "name": name[:200]}
                if digest not in ids:
                    ids[digest] = CallName.objects.create(digest=digest, **named).pk
                record = RECORD.pack(ids[digest], 1000 * spent, NO_BIN, NO_BIN)
                first.spend += record
                if kind == "model":
                    first.calls += record
                    first.call_terms.append(digest)
        entries += [first, *others]
        if len(entries) > 2000:
            Entry.objects.bulk_create(entries)
            entries = []
    Entry.objects.bulk_create(entries)


def subtract(figures: Figures, jobs: Any) -> None:
    """Each job as the roll-up had counted it."""
    rows = jobs.values_list(
        "status",
        Coalesce("summary__total_cost_usd", "running_cost_usd"),
        Coalesce("summary__duration_seconds", "run_seconds"),
        *("summary__total_tokens", "summary__unpriced_calls"),
        *("summary__agent_stats", "summary__model_stats"),
    )
    for status, cost, seconds, tokens, unpriced, agents, models in rows.iterator():
        figures["statuses"][status] -= 1
        figures["totals"].subtract(
            {
                "microdollars": round(cost * 10**6),
                "tokens": tokens or 0,
                "unpriced_calls": unpriced or 0,
            }
        )
        if status == "completed":
            figures["durations"][str(round(math.log(max(seconds, 0.001), BIN_RATIO)))] -= 1
        for kind, key, stats in (("agent", "agent_name", agents), ("model", "model", models)):
            for each in stats or ():
                figures[f"microdollars_by_{kind}"][each[key]] -= round(each["cost_usd"] * 10**6)


def jobs_of(gone: Figures) -> Iterator[dict[str, Any]]:
    """One entry for each status, and among completed jobs for each duration."""
    empty = {"nanodollars": 0, "tokens": 0, "unpriced_calls": 0, "calls": b"", "spend": b""}
    for status, count in (+gone["statuses"]).items():
        for number, timed in (+gone["durations"]).items() if status == "completed" else ():
            if weight := min(timed, count):
                count -= weight
                yield empty | {"status": status, "weight": weight, "duration_bin": int(number)}
        cause = {"cause": UNKNOWN_KEY, "cause_details": UNKNOWN_CAUSE} if status == "failed" else {}
        if count:
            yield empty | {"status": status, "weight": count} | cause


def term(name: str, value: str) -> int:
    text = f"{len(name)}:{name}:{value}".encode(errors="replace")
    return int.from_bytes(hashlib.sha256(text).digest()[:8], signed=True)


class Migration(migrations.Migration):
    dependencies = [
        ("ledger", "0001_initial"),
        ("dashboard", "0001_initial"),
        ("observability", "0002_cost_notes"),
    ]

    operations = [migrations.RunPython(enter_gone_jobs, migrations.RunPython.noop)]
