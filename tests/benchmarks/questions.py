"""How search and the reports grow from 10,000 jobs to 1,000,000, and what indexing costs.

Run: make bench ARGS=questions

The indexer reads 10,000 jobs. For the million, SQL copies each of them with its index entry and
its counts, and gives every copy an order number and a `visitor` of its own. Ten more jobs
have a word and a tag that are as rare at both sizes, so that both show the same rows.
"""

import random
import time
from datetime import timedelta
from decimal import Decimal
from functools import partial
from uuid import uuid4

from tests.benchmarks.installation import SMALL, bulk_loading, installation
from tests.benchmarks.scale import JOBS, compare_sizes, time_operations

REPORTS = "/admin/reports/report/"
TABLES = ("search_entry", "reports_countedjob", "reports_total")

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

INSERT INTO search_entry (job_id, title, text, terms)
SELECT id, title, text || ' ' || own,
    ARRAY(SELECT unnest(terms) EXCEPT ALL SELECT unnest(own_terms))
        || pg_temp.term('q', own) || pg_temp.term('metadata.visitor', own)
FROM copies JOIN search_entry ON job_id = source JOIN own_terms USING (job_id) ORDER BY own;

INSERT INTO reports_countedjob
    (job_id, day, finished_at, graph, release, counts, calls, filters, groups)
SELECT id, day, finished_at, graph, release, counts, calls, filters,
    regexp_replace(groups::text, '(visitor", "\\d+)', '\\1-' || n)::jsonb
FROM copies JOIN reports_countedjob ON job_id = source ORDER BY own;

UPDATE reports_total SET count = count * {times}, errors = errors * {times},
    nanodollars = nanodollars * {times}, down = down * {times}, other_counts = coalesce(
        (SELECT jsonb_object_agg(key, value::numeric * {times}) FROM jsonb_each(other_counts)),
        '{{}}')
WHERE dimension <> 'metadata.visitor';

INSERT INTO reports_total (id, value, filter, "window", day, graph, release, dimension, count,
    errors, nanodollars, down, other_counts)
SELECT gen_random_uuid(), value || '-' || n, 0, "window", day, graph, release, dimension, count,
    errors, nanodollars, down, other_counts
FROM reports_total, generate_series(2, {times}) AS n WHERE dimension = 'metadata.visitor'
"""
OWN_TERMS = """
CREATE TEMP TABLE own_terms AS SELECT id AS job_id, ARRAY[
    pg_temp.term('q', metadata->>'visitor'), pg_temp.term('metadata.visitor', metadata->>'visitor')
] AS own_terms FROM jobs_job
"""


def make_jobs(owner, member, numbers, *, rare=False):
    """Over 90 days, with a release a week. One in 20 fails. Each has a node, a tool and a model."""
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
        for kind in ("step", "tool", "model"):
            name, end = f"{kind}-{number % 4}", at + timedelta(seconds=draw.lognormvariate(0, 1))
            times = {"started_at": at, "ended_at": end}
            spans.append(Span(id=uuid4(), job=job, kind=kind, name=name, status="ok", **times))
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

    fields = [f for f in Job._meta.concrete_fields if f.name not in ("id", "metadata")]
    copy = COPY.format(times=times, columns=", ".join(f'"{f.column}"' for f in fields))
    with bulk_loading(cursor, "jobs_job", *TABLES):
        for statement in (TERM, OWN_TERMS, *copy.split(";")):
            cursor.execute(statement)


def operations(owner, member):
    from django.db import connection, transaction
    from django.test import Client
    from django.utils import timezone

    from agentops_site.access.tokens import issue_token
    from observability.reports.kept_filters import count_kept_filters
    from observability.reports.models import KeptFilter, Sighting

    token = {"Authorization": f"Bearer {issue_token(user=owner)[1]}"}
    client = Client(SERVER_NAME="localhost", headers=token)
    client.force_login(owner)

    members_token = {"Authorization": f"Bearer {issue_token(user=member)[1]}"}

    def get(path, headers=None):
        assert client.get(path, headers=headers).status_code == 200, path

    @transaction.atomic
    def get_once(path):
        """Its filter is not kept, so each request is the first."""
        get(path)
        transaction.set_rollback(True)

    cause = Sighting.objects.filter(dimension="cause").earliest("value").value
    long_ago = f"{timezone.now() - timedelta(days=80):%Y-%m-%d}"
    old = f"v{timezone.now() - timedelta(days=60):%G-%V}"
    noon = f"{timezone.now() - timedelta(days=7):%Y-%m-%d}T12:00"
    searches = (
        *("q=hello", "q=toaster", "q=receipt", "q=kettle", "q=507777", "q=nowhere"),
        *("q=toaster+blender", "q=hello+toaster", "q=hello+kettle"),
        *(f"q=hello&created_before={long_ago}", "q=hello&status=failed", "error=graph_error"),
        *(f"release={old}", f"q=hello&release={old}"),
        *("metadata.customer=c7", "metadata.visitor=507777", "tag=common", "tag=rare"),
        f"cause={cause}",
    )
    reports = (
        *("usage?", "usage?by=metadata.customer", "usage?by=metadata.visitor"),
        *("usage?by=metadata.visitor&period=90d", "usage?by=metadata.visitor&graph=echo"),
        *(
            "usage?by=metadata.visitor&graph=steps",
            "usage?by=metadata.visitor&metadata.customer=c7",
        ),
        *("usage?metadata.customer=c7", "calls?metadata.customer=c7&period=90d"),
        f"usage?created_after={noon}&metadata.customer=c7",
        "failures?status=failed&status=cancelled&metadata.customer=c3",
        *("failures?", "failures?period=90d", "releases?"),
        *("calls?", "calls?period=90d", "calls?graph=echo"),
    )
    paths = [
        *(f"{start}?{query}" for start in (JOBS, "/jobs") for query in searches),
        *(REPORTS + each.replace("?", "/?") for each in reports),
        *(f"/reports/{each}" for each in reports),
        f"{REPORTS}failures/{cause}/",
    ]
    members = ("/jobs?q=hello", "/reports/usage?period=90d", "/reports/failures", "/reports/calls")
    named = {path.replace(REPORTS, "/admin/…/"): partial(get, path) for path in paths}
    named |= {f"A member's {path}": partial(get, path, members_token) for path in members}
    for operation in named.values():
        operation()
    started = time.perf_counter()
    while KeptFilter.objects.filter(is_counted=False).exists():
        count_kept_filters()
    counting = time.perf_counter() - started
    print(f"Counting the kept filters: {counting:.0f} s", flush=True)
    for report in ("usage", "failures", "releases", "calls"):
        for path in (f"/reports/{report}", f"{REPORTS}{report}/"):
            name = f"First {path.replace(REPORTS, '/admin/…/')}?metadata.customer=c13"
            named[name] = partial(get_once, f"{path}?metadata.customer=c13")
    with connection.cursor() as cursor:
        cursor.execute("VACUUM ANALYZE reports_total")
    return named


def measure(size, pipe):
    with installation(AGENTOPS_REQUESTS_PER_MINUTE="0"):
        from django.db import connection

        from agentops_site.access.roles import Role, ensure_user
        from observability.reports.models import MetadataKey

        owner = ensure_user(username="admin", role=Role.ADMIN)
        MetadataKey.objects.bulk_create(MetadataKey(key=key) for key in ("customer", "visitor"))
        member = ensure_user(username="member", role=Role.MEMBER)
        make_jobs(owner, member, range(SMALL))
        with connection.cursor() as cursor:
            index(cursor, say_cost=size == SMALL)
            if size > SMALL:
                multiply(cursor, size // SMALL)
            make_jobs(owner, member, range(500, SMALL, 1000), rare=True)
            index(cursor, say_cost=False)
            cursor.execute("VACUUM ANALYZE")
        time_operations(pipe, operations(owner, member))


def main():
    compare_sizes(measure)


if __name__ == "__main__":
    main()
