"""The four reports, as plain data for the API, the pages and CSV.

A row's `query` selects the jobs behind it. Other figures' queries are named after them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django.contrib.auth.models import User
from django.http import QueryDict

from jobs.errors import InvalidInput
from jobs.lib.text import clean_text
from jobs.search.filters import METADATA
from jobs.search.indexing import CALL_KINDS
from observability.reports.comparison import compare
from observability.reports.counts import FIRST_TOKEN, Counts, dollars, seconds_at
from observability.reports.marks import returns
from observability.reports.models import MetadataKey, Sighting
from observability.reports.scope import Scope, choice
from observability.reports.sightings import MOST_EXAMPLES

Row = dict[str, Any]
Report = dict[str, Any]

DEFAULT_ROWS, MOST_ROWS = 50, 10_000
MOST_CALLS = 500
GROUPINGS = ("owner", "app_user", "tag", "graph")
USAGE_ORDERS = {"cost": "nanodollars", "jobs": "count", "errors": "errors", "thumbs_down": "down"}
# What the database ranks by, and the field that then orders the rows.
CALL_ORDERS = {
    "time": ("count", "p95_seconds"),
    "cost": ("nanodollars", "cost_usd"),
    "errors": ("errors", "errors"),
    "calls": ("count", "calls"),
}


def groupings() -> list[str]:
    return [*GROUPINGS, *(METADATA + each.key for each in MetadataKey.objects.all())]


def usage(scope: Scope, query: QueryDict, limit: int) -> Report:
    by, order = query.get("by") or "owner", query.get("order") or "cost"
    if by not in (known := groupings()):
        hint = " An admin can add a metadata key." if by.startswith(METADATA) else ""
        raise InvalidInput(f"by must be one of: {', '.join(known)}.{hint}", field="by")
    found = scope.ranked(by, choice("order", order, USAGE_ORDERS), limit)
    if by == "owner":  # Counted by id, as a name can change.
        names = dict(User.objects.filter(pk__in=list(found)).values_list("pk", "username"))
        found = {names.get(int(pk), pk): counts for pk, counts in found.items()}
    rows = [_group_row(scope, by, value, counts) for value, counts in found.items()]
    return {"by": by, "order": order, "results": rows}


def failures(scope: Scope, query: QueryDict, limit: int) -> Report:
    found = scope.ranked("cause", "count", limit)
    causes = Sighting.objects.filter(dimension="cause", value__in=list(found))
    seen = {each.value: each for each in causes.filter(filter=0)}
    if scope.filter_id:
        for own in causes.filter(filter=scope.filter_id, value__in=list(seen)):
            own.details, seen[own.value] = seen[own.value].details, own
        seen = {key: each for key, each in seen.items() if each.filter}
    elif not scope.uses_totals:
        _keep_to_scope(seen, scope)
    wanted = [job_id for each in seen.values() for job_id in each.examples]
    kept = set(scope.matches.all().filter(pk__in=wanted).values_list("pk", flat=True))
    trends = scope.trends("cause", found)
    rows = [
        {
            "cause": key,
            **seen[key].details,
            "jobs": counts["count"],
            "cost_usd": dollars(counts),
            "first_seen": seen[key].first_seen,
            "last_seen": seen[key].last_seen,
            "trend": trends[key],
            "examples": [job_id for job_id in seen[key].examples if job_id in kept]
            # The stored ones are the latest of all: maybe of another graph or period, or erased.
            or list(scope.newest_with(key, MOST_EXAMPLES).values_list("pk", flat=True)),
            "query": scope.query({"cause": key}),
        }
        for key, counts in found.items()
        if key in seen
    ]
    return {"days": scope.days(), "results": rows}


def releases(scope: Scope, query: QueryDict, limit: int) -> Report:
    sightings = Sighting.objects.filter(dimension="release").order_by("-first_seen")
    first_seen = dict(sightings.values_list("value", "first_seen")[:limit])
    # After a rollback, the release that came back is the latest.
    back = {deploy.release: deploy for deploy in reversed(returns()[:limit])}
    first_seen |= {name: deploy.first_seen for name, deploy in back.items()}
    since = first_seen | {name: deploy.at for name, deploy in back.items()}
    latest = sorted(since, key=since.__getitem__, reverse=True)[:limit]
    asked = {side: clean_text(query.get(side, "")) for side in ("baseline", "candidate")}
    found = scope.totals("release", [*latest, *filter(None, asked.values())])
    rows: list[Row] = [
        _group_row(scope, "release", name, counts) | {"first_seen": first_seen.get(name)}
        for name, counts in found.items()
        if counts
    ]
    for row in rows:
        row["p50_seconds"], row["p95_seconds"] = seconds_at(found[row["value"]], 50, 95)
    names = [row["value"] for row in rows]
    for side, name in asked.items():
        # Partial figures are of the newest jobs, which an earlier release may not have run.
        if name and name not in names and not (scope.is_limited or scope.is_counting):
            raise InvalidInput(f"The release {name[:100]} has no job in this period.", field=side)
    candidate: Any = asked["candidate"] or next((n for n in names if n != asked["baseline"]), None)
    earlier = names[names.index(candidate) + 1 :] if candidate in names else []
    baseline: Any = asked["baseline"] or next(iter(earlier), None)
    has_both = baseline in names and candidate in names
    measures = list(compare(found[baseline], found[candidate])) if has_both else []
    return {"baseline": baseline, "candidate": candidate, "comparison": measures, "results": rows}


def calls(scope: Scope, query: QueryDict, limit: int) -> Report:
    kinds = {kind: [kind] for kind in CALL_KINDS.values()}
    chosen = choice("kind", query["kind"], kinds) if query.get("kind") else list(kinds)  # type: ignore[arg-type]
    order = query.get("order") or "time"
    rank, field = choice("order", order, CALL_ORDERS)
    rows: list[Row] = []
    for kind in chosen:
        found = scope.ranked(kind, rank, max(limit, MOST_CALLS))
        of_kind = [_call_row(scope, kind, name, counts) for name, counts in found.items()]
        rows += sorted(of_kind, key=lambda row: row[field] or 0, reverse=True)[:limit]
    return {"order": order, "results": rows}


@dataclass(frozen=True)
class Question:
    title: str
    asks: str
    answer: Callable[[Scope, QueryDict, int], Report]
    options: tuple[str, ...]
    default_period: str = "7d"

    @property
    def parameters(self) -> tuple[str, ...]:
        """What it takes besides the filters of jobs."""
        return (*self.options, "period", "limit")

    def ask(self, query: QueryDict, user: Any, *, rows: int = DEFAULT_ROWS) -> tuple[Scope, Report]:
        limit = query.get("limit") or str(rows)
        if not (limit.isdecimal() and len(limit) < 10 and 0 < int(limit) <= MOST_ROWS):
            raise InvalidInput(f"limit must be from 1 to {MOST_ROWS}.", field="limit")
        scope = Scope(query, user, default_period=self.default_period)
        report = self.answer(scope, query, int(limit))
        return scope, report | {"incomplete": scope.is_counting, "limited": scope.is_limited}


QUESTIONS = {
    "usage": Question("Usage", "Who costs the most?", usage, ("by", "order")),
    "failures": Question("Failures", "What is failing, and since when?", failures, ()),
    "releases": Question(
        "Releases", "Did the last deploy make it worse?", releases, ("baseline", "candidate"), "30d"
    ),
    "calls": Question("Calls", "What is slow, dear or failing?", calls, ("kind", "order")),
}


def _group_row(scope: Scope, dimension: str, value: str, counts: Counts) -> Row:
    # A tag or metadata of one of its spans puts a job in no group.
    is_label = dimension == "tag" or dimension.startswith(METADATA)
    own = {f"job_{dimension}" if is_label else dimension: value}
    return {
        "value": value,
        "jobs": counts["count"],
        "cost_usd": dollars(counts),
        "cost_per_job_usd": dollars(counts) / counts["count"],
        "unpriced_calls": counts["unpriced"],
        "errors": counts["errors"],
        "error_rate": counts["errors"] / counts["count"],
        "thumbs_up": counts["up"],
        "thumbs_down": counts["down"],
        "query": scope.query(own),
        "errors_query": scope.query(own | {"status": "failed"}) if counts["errors"] else None,
        "thumbs_up_query": scope.query(own | {"rating": "up"}),
        "thumbs_down_query": scope.query(own | {"rating": "down"}),
    }


def _call_row(scope: Scope, kind: str, name: str, counts: Counts) -> Row:
    p50, p95, p99 = seconds_at(counts, 50, 95, 99)
    first_p50, first_p95 = seconds_at(counts, 50, 95, letter=FIRST_TOKEN)
    return {
        "kind": kind,
        "name": name,
        "calls": counts["count"],
        "errors": counts["errors"],
        "error_rate": counts["errors"] / counts["count"],
        "p50_seconds": p50,
        "p95_seconds": p95,
        "p99_seconds": p99,
        "first_token_p50_seconds": first_p50,
        "first_token_p95_seconds": first_p95,
        "cost_usd": dollars(counts),
        "unpriced_calls": counts["unpriced"],
        "query": scope.query({kind: name}),
        "errors_query": scope.query({f"failed_{kind}": name}),
    }


def _keep_to_scope(seen: dict[str, Sighting], scope: Scope) -> None:
    """The stored times and examples are of everybody's jobs."""
    for sighting in seen.values():
        sighting.examples = []
    for job, key, _ in scope.parts("cause"):
        if found := seen.get(key):
            found.first_seen = job.finished_at
            found.last_seen = found.last_seen if found.examples else job.finished_at
            found.examples = [*found.examples, job.pk][:MOST_EXAMPLES]
