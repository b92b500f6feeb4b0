"""The CPU that the dashboard, the reports, the alerts and search take with a million jobs.

Run: make bench ARGS=questions

The indexer reads 10,000 jobs of 90 days. SQL then copies each of them with its entries in the
index and the ledger, and gives every copy an order number and a `visitor` of its own. Ten more
jobs have a rare word and tag. Each figure is the best of three, in Python and PostgreSQL together,
and stands beside that of a plain GROUP BY over the entries of the same days.
"""

import random
import time
from datetime import timedelta
from decimal import Decimal
from functools import partial
from itertools import product
from uuid import uuid4

from tests.benchmarks.installation import LARGE, SMALL, bulk_loading, installation
from tests.benchmarks.scale import JOBS, cpu_clock

REPORTS = "/admin/reports/report/"
TABLES = ("search_entry", "ledger_entry")
ROUNDS = 3

# As `jobs.search.terms.term`.
TERM = """
CREATE FUNCTION pg_temp.term(name text, value text) RETURNS bigint LANGUAGE sql AS $$
    SELECT ('x' || left(encode(sha256((length(name) || ':' || name || ':' || value)::bytea),
        'hex'), 16))::bit(64)::bigint
$$
"""
# In the order of time, as a real table's rows are.
COPY = """
CREATE TEMP TABLE copies AS
SELECT id AS source, n, md5(id || n::text)::uuid AS id,
    (row_number() OVER (ORDER BY created_at) + 1000000)::text AS own
FROM jobs_job, generate_series(2, {times}) AS n;

INSERT INTO jobs_job (id, metadata, {columns})
SELECT copies.id, metadata || jsonb_build_object('visitor', own), {columns}
FROM copies JOIN jobs_job ON jobs_job.id = source ORDER BY own;

INSERT INTO search_entry (job_id, title, created_at, finished_at, text, terms)
SELECT id, title, created_at, finished_at, text || ' ' || own,
    ARRAY(SELECT unnest(terms) EXCEPT ALL SELECT unnest(own_terms))
        || pg_temp.term('q', own) || pg_temp.term('metadata.visitor', own)
FROM copies JOIN search_entry ON job_id = source JOIN own_terms USING (job_id) ORDER BY own;

INSERT INTO ledger_entry (job_id, groups, label_terms, {ledger_columns})
SELECT copies.id, groups || jsonb_build_object('metadata.visitor', own),
    array_replace(label_terms, own_terms[2], pg_temp.term('metadata.visitor', own)),
    {ledger_columns}
FROM copies JOIN ledger_entry ON job_id = source JOIN own_terms USING (job_id) ORDER BY own
"""
OWN_TERMS = """
CREATE TEMP TABLE own_terms AS SELECT id AS job_id, ARRAY[
    pg_temp.term('q', metadata->>'visitor'), pg_temp.term('metadata.visitor', metadata->>'visitor')
] AS own_terms FROM jobs_job
"""


def make_jobs(owner, member, numbers, *, rare=False):
    """Over 90 days, with a release a week. One in 20 fails. Each makes six calls."""
    from django.utils import timezone

    from jobs.models import Job, Span

    draw, now, jobs, spans = random.Random(1), timezone.now(), [], []
    vocabulary = ["".join(draw.choices("bcdfghklmnprt", k=6)) for _ in range(5000)]
    weights = [1 / rank for rank in range(1, len(vocabulary) + 1)]
    words = iter(draw.choices(vocabulary, weights, k=30 * SMALL))
    for number in numbers:
        at = now - timedelta(seconds=number * 90 * 86400 / SMALL)
        said = [" ".join(next(words) for _ in range(length)) for length in (10, 20)]
        topic = "kettle" if rare else ("toaster", "blender")[number % 2]
        topic += " receipt" * (number % 100 == 77)
        asked = ["user", f"Hello, {topic} order {500_000 + number}: {said[0]}"]
        fails = number % 20 == 3
        job = Job(
            owner=member if number % 47 == 0 else owner,
            graph="steps" if number % 7 == 0 else "echo",
            status="failed" if fails else "completed",
            error_code="graph_error" if fails else "",
            error_message=f"{draw.choice('ABCDE')}Error: order {number}" if fails else "",
            input={"messages": [asked]},
            output={"messages": [asked, ["assistant", said[1]]]},
            metadata={"customer": f"c{number % 50}", "visitor": str(500_000 + number)},
            tags=["rare"] if rare else ["common"],
            release=f"v{at:%G-%V}",
            running_cost_usd=Decimal(draw.randrange(1, 20_000)) / 10**6,
            run_seconds=draw.lognormvariate(1, 1),
            **dict.fromkeys(("created_at", "finished_at"), at),
            **dict.fromkeys(("max_cost_usd", "timeout_seconds", "answer_timeout_seconds"), 1),
        )
        jobs.append(job)
        for turn, kind in product((0, 1), ("step", "tool", "model")):
            name = f"{kind}-{(number + turn) % 4}"
            end = at + timedelta(seconds=draw.lognormvariate(0, 1))
            span = Span(
                id=uuid4(), job=job, kind=kind, name=name, status="ok", agent=f"step-{turn}"
            )
            span.started_at, span.ended_at = at, end
            if kind == "model":
                span.cost_usd, span.first_token_seconds = job.running_cost_usd / 2, draw.random()
            spans.append(span)
    Job.objects.bulk_create(jobs, 1000)
    Span.objects.bulk_create(spans, 1000)


def index(cursor, *, say_cost):
    from jobs.search.indexing import index_jobs
    from jobs.search.models import Change

    cursor.execute("ANALYZE")
    started, cpu = time.perf_counter(), time.process_time()
    while Change.objects.exists():
        index_jobs()
    if say_cost:
        wall, cpu = time.perf_counter() - started, time.process_time() - cpu
        print(f"Indexing a job: {1000 * wall / SMALL:.2f} ms, {1000 * cpu / SMALL:.2f} in Python")
        cursor.execute("VACUUM ANALYZE")
        for table in ("jobs_job", "jobs_span", *TABLES):
            cursor.execute("SELECT pg_total_relation_size(%s)", [table])
            print(f"{table}: {cursor.fetchone()[0] // SMALL} bytes a job")
        cursor.execute("BEGIN")
        cursor.execute("EXPLAIN (ANALYZE, FORMAT JSON) UPDATE jobs_job SET crashes = 0")
        (trigger,) = [
            t for t in cursor.fetchone()[0][0]["Triggers"] if "search" in t["Trigger Name"]
        ]
        cursor.execute("ROLLBACK")
        print(f"The trigger: {trigger['Time'] / trigger['Calls']:.3f} ms a change", flush=True)


def multiply(cursor, times):
    from jobs.models import Job
    from observability.ledger.models import Entry

    def columns(model, *but):
        return ", ".join(f'"{f.column}"' for f in model._meta.concrete_fields if f.name not in but)

    copy = COPY.format(
        times=times,
        columns=columns(Job, "id", "metadata"),
        ledger_columns=columns(Entry, "id", "job", "groups", "label_terms"),
    )
    with bulk_loading(cursor, "jobs_job", *TABLES):
        for statement in (TERM, OWN_TERMS, *copy.split(";")):
            cursor.execute(statement)


def fill():
    from django.db import connection

    from agentops_site.access.roles import Role, ensure_user

    owner = ensure_user(username="admin", role=Role.ADMIN)
    member = ensure_user(username="member", role=Role.MEMBER)
    make_jobs(owner, member, range(SMALL))
    with connection.cursor() as cursor:
        index(cursor, say_cost=True)
        multiply(cursor, LARGE // SMALL)
        make_jobs(owner, member, range(500, SMALL, 1000), rare=True)
        index(cursor, say_cost=False)
        cursor.execute("VACUUM ANALYZE")


def getter(username):
    from django.contrib.auth.models import User
    from django.test import Client

    from agentops_site.access.tokens import issue_token

    user = User.objects.get(username=username)
    token = {"Authorization": f"Bearer {issue_token(user=user)[1]}"}
    client = Client(SERVER_NAME="localhost", headers=token)
    client.force_login(user)

    def get(path):
        response = client.get(path)
        assert response.status_code == 200, path
        assert '"incomplete":true' not in response.text and "are partial" not in response.text, path

    return get


def sums(period):
    """By name, all that adds up the ledger's entries of that period."""
    from observability.ledger.models import Entry

    get, get_as_member = getter("admin"), getter("member")
    filters = (
        *("graph=echo", "metadata.customer=c7", "tag=common", "model=model-1&status=completed"),
        *("review_status=approved", "q=receipt", "q=hello"),
    )
    groupings = ("tag", "app_user", "metadata.customer", "metadata.visitor")
    reports = ("usage", "failures", "releases", "calls")
    cause = Entry.objects.exclude(cause="").earliest("cause").cause
    paths = [
        *("/admin/?", "/admin/?graph=echo"),
        *(f"{REPORTS}{report}/?" for report in (*reports, f"failures/{cause}")),
        *(f"/reports/usage?by={by}" for by in groupings),
        "/reports/usage?by=metadata.customer&tag=common",
        *(f"/reports/{report}?{each}" for each in filters for report in reports),
    ]
    named = {path: partial(get, f"{path}&period={period}") for path in paths}
    for report in reports:
        path = f"/reports/{report}?"
        named[f"A member's {path}"] = partial(get_as_member, f"{path}&period={period}")
    return named


def alerts():
    """With the longest window, and the preview of a day's."""
    from django.utils import timezone

    from observability.alerts.levels import MEASURES
    from observability.alerts.models import Kind, Rule
    from observability.alerts.preview import preview_rule

    named = {}
    for kind in (Kind.SPEND, Kind.ERROR_RATE, Kind.P95_DURATION, Kind.THUMBS_DOWN):
        week, day = (Rule(kind=kind, threshold=1, window_minutes=n * 1440) for n in (7, 1))
        named[f"The alert {kind}"] = partial(MEASURES[kind], week, timezone.now())
        named[f"The preview of {kind}"] = partial(preview_rule, rule=day)
    return named


def searches():
    from django.utils import timezone

    get = getter("admin")
    long_ago = f"{timezone.now() - timedelta(days=80):%Y-%m-%d}"
    old = f"v{timezone.now() - timedelta(days=60):%G-%V}"
    queries = (
        *("q=hello", "q=toaster", "q=receipt", "q=kettle", "q=507777", "q=nowhere"),
        *("q=toaster+blender", "q=hello+toaster", "q=hello+kettle"),
        *(f"q=hello&created_before={long_ago}", "q=hello&status=failed", "error=graph_error"),
        *(f"release={old}", f"q=hello&release={old}", "q=hello&review_status=approved"),
        *("metadata.customer=c7", "metadata.visitor=507777", "tag=common", "tag=rare"),
        *("without=tag", f"finished_before={long_ago}", f"tag=common&finished_after={long_ago}"),
    )
    paths = (f"{start}?{query}" for start in (JOBS, "/jobs") for query in queries)
    named = {path: partial(get, path) for path in paths}
    return named | {"A member's /jobs?q=hello": partial(getter("member"), "/jobs?q=hello")}


def cpu_seconds(operation):
    rounds = []
    for _ in range(ROUNDS):
        cpu = cpu_clock()
        before = cpu()
        operation()
        rounds.append(cpu() - before)
    return min(rounds)


def report(title, days, operations):
    from django.db.models import Count, Sum
    from django.utils import timezone

    from observability.ledger.models import Entry
    from observability.ledger.sums import summing

    entries = Entry.objects.filter(finished_at__gte=timezone.now() - timedelta(days=days))
    by_owner = entries.values("owner").annotate(jobs=Count("*"), cost=Sum("nanodollars"))
    plain = cpu_seconds(summing()(lambda: list(by_owner.all())))
    print(f"\n{title}. A plain GROUP BY over {days} days takes {plain:.3f} s.")
    for name, operation in operations.items():
        seconds = cpu_seconds(operation)
        print(f"{name:70}{seconds:7.3f} s  x{seconds / plain:.1f}", flush=True)


def main():
    with installation(AGENTOPS_REQUESTS_PER_MINUTE="0"):
        fill()
        report("7 days", 7, sums("7d") | alerts())
        report("90 days", 90, sums("90d"))
        report("Search", 90, searches())


if __name__ == "__main__":
    main()
