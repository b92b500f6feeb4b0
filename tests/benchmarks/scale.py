"""How pages, API lists, scrapes and sweeps grow from 10,000 jobs to 1,000,000.

Search, the dashboard and the reports are in `questions`.

Run: make bench ARGS=scale
"""

import multiprocessing
import time
from datetime import timedelta
from functools import partial
from hashlib import md5
from pathlib import Path
from uuid import UUID

from tests.benchmarks.installation import LARGE, SMALL, bulk_loading, installation

ROUNDS = 7
JOBS, QUEUE = "/admin/jobs/job/", "/admin/review/reviewitem/"
THREADS, INBOX = "/admin/jobs/thread/", "/admin/jobs/question/"
A_THREAD = UUID(md5(b"thread7").hexdigest())
THREAD_FILTERS = (
    *({}, {"status": "interrupted"}, {"status": "error"}),
    *({"metadata": pair} for pair in ({"graph_id": "echo"}, {"customer": 7}, {"visitor": 7})),
    *({"values": pair} for pair in ({"stage": 7}, {"order": 7}, {"order": -1})),
)
THREAD_ORDERS = [{"sort_by": each} for each in ("updated_at", "state_updated_at", "status")]

# Copies of one real job and its summary, with four spans each, spread over 90 days.
# One in ten has entered review, and one in ten has asked a question. Half are turns, five a thread.
FILL = """
INSERT INTO jobs_thread
SELECT copy.* FROM jobs_thread AS seed, generate_series(0, %(size)s / 10) AS n,
    LATERAL (SELECT now() - (60 + n::bigint * 104729 %% 7776000) * interval '1 second') AS t(at),
    jsonb_populate_record(seed, jsonb_build_object(
        'id', md5('thread' || n), 'created_at', at, 'updated_at', at, 'state_updated_at', at,
        'graph', CASE WHEN n %% 5 = 0 THEN 'steps' ELSE 'echo' END,
        'status', CASE WHEN n %% 10 = 0 THEN 'interrupted' ELSE 'idle' END,
        'values', seed.values || jsonb_build_object('stage', n %% 10, 'order', n),
        'metadata', jsonb_build_object('graph_id', 'echo', 'customer', n %% 10, 'visitor', n)
    )) AS copy
ORDER BY at;

INSERT INTO jobs_job
SELECT copy.* FROM jobs_job AS seed, generate_series(1, %(size)s) AS n,
    LATERAL (SELECT now() - (60 + n::bigint * 104729 %% 7776000) * interval '1 second') AS t(at),
    jsonb_populate_record(seed, jsonb_build_object(
        'id', md5(n::text), 'created_at', at, 'finished_at', at,
        'graph', CASE WHEN n %% 5 = 0 THEN 'steps' ELSE 'echo' END,
        'status', CASE WHEN n %% 19 = 0 THEN 'failed' ELSE 'completed' END,
        'review_status', CASE n %% 20 WHEN 0 THEN 'pending' WHEN 1 THEN 'approved' ELSE '' END,
        'thread_id', CASE WHEN n %% 2 = 0 THEN md5('thread' || n / 10) END,
        'metadata', jsonb_build_object('customer', n %% 50),
        'input', jsonb_build_object('title', 'Crash number ' || n),
        'tags', CASE WHEN n <= 20 THEN '{rare}' WHEN n %% 3 = 0 THEN '{common}' ELSE '{}' END
    )) AS copy
WHERE seed.id = %(seed)s ORDER BY at;

INSERT INTO job_trace_summaries
SELECT copy.* FROM job_trace_summaries AS seed, generate_series(1, %(size)s) AS n,
    jsonb_populate_record(seed, jsonb_build_object(
        'job_id', md5(n::text), 'duration_seconds', exp(3 * random()), 'total_cost_usd', 0.01
    )) AS copy
WHERE seed.job_id = %(seed)s;

INSERT INTO jobs_span (
    id, job_id, kind, name, agent, source, status, started_at, ended_at, error, provider, model,
    service_tier, input_tokens, cache_read_tokens, cache_write_tokens, output_tokens, cost_usd,
    held_usd, held_tokens
)
SELECT uuidv7(), id, kind, 'reply', 'reply', 'local', 'ok', created_at, created_at, '', '', '',
    '', 0, 0, 0, 0, CASE kind WHEN 'model' THEN 0.01 END, 0, 0
FROM jobs_job, unnest('{step,step,tool,model}'::text[]) AS kind WHERE id <> %(seed)s;

INSERT INTO review_reviewitem
    (job_id, flags, reasons, revision, opened_at, skipped_by, verdict, scores, note)
SELECT md5(n::text)::uuid, '[]', '{low_confidence}', 1, now(), '{}',
    CASE n %% 20 WHEN 0 THEN '' ELSE 'approved' END, '{}', ''
FROM generate_series(1, %(size)s) AS n WHERE n %% 20 < 2;

INSERT INTO jobs_question (id, job_id, interrupt_id, agent, value, asked_at, closed_at, outcome)
SELECT uuidv7(), md5(n::text)::uuid, '', '', '"Go on?"', at, CASE WHEN n %% 100 > 0 THEN at END, ''
FROM generate_series(10, %(size)s, 10) AS n,
    LATERAL (SELECT now() - (60 + n::bigint * 104729 %% 7776000) * interval '1 second') AS t(at);

INSERT INTO review_feedback (job_id, positive, comment, given_at)
SELECT md5(n::text)::uuid, n %% 100 > 0, '', now()
FROM generate_series(1, %(size)s) AS n WHERE n %% 10 = 0
"""


def pages(seed, item):
    long_ago = f"{seed.created_at - timedelta(days=80):%Y-%m-%dT%H:%M}Z_{seed.pk}"
    return {
        "Jobs": JOBS,
        "Jobs, 80 days back": f"{JOBS}?after={long_ago}",
        "Jobs, two filters": f"{JOBS}?status__exact=failed&graph=steps",
        "Jobs, a filter with no match": f"{JOBS}?status__exact=paused",
        "Jobs, by id": f"{JOBS}?q={seed.pk.hex[:8]}",
        "A job": f"{JOBS}{seed.pk}/change/",
        "Queue": QUEUE,
        "Queue, decided": f"{QUEUE}?state=decided",
        "Queue, a reason with no match": f"{QUEUE}?reason=low_score",
        "Queue, by graph": f"{QUEUE}?graph=steps",
        "Queue, a graph with no match": f"{QUEUE}?graph=triage",
        "Queue, held by me": f"{QUEUE}?held=me",
        "Review next": f"{QUEUE}next/",
        "A review": f"{QUEUE}{item.pk}/change/",
        "Threads, 80 days back": f"{THREADS}?after={long_ago}",
        "Threads, two filters": f"{THREADS}?status__exact=interrupted&graph=steps",
        "Threads, a status with no match": f"{THREADS}?status__exact=error",
        "Threads, a graph with no match": f"{THREADS}?graph=triage",
        "A thread": f"{THREADS}{A_THREAD}/change/",
        "Inbox, by graph": f"{INBOX}?graph=steps",
        "Inbox, a graph with no match": f"{INBOX}?graph=triage",
    }


def routes(seed):
    long_ago = f"{seed.created_at - timedelta(days=80):%Y-%m-%dT%H:%M}Z"
    filters = (
        *("", "status=failed&graph=steps", "status=paused", "status=queued&status=running"),
        *("graph=triage", "purpose=eval", "review_status=rejected"),
        f"created_before={long_ago}",
    )
    parts = ("", "/summary", "/trace", "/checkpoints")
    return {
        **{f"GET /jobs?{each[:28]}": f"/jobs?{each}" for each in filters},
        **{f"GET /jobs/ID{part}": f"/jobs/{seed.pk}{part}" for part in parts},
        **{f"GET {path}": path for path in ("/reviews", "/metrics/quality", "/health")},
        "GET /jobs?thread_id=ID": f"/jobs?thread_id={A_THREAD}",
        **{f"GET /threads/ID{part}": f"/threads/{A_THREAD}{part}" for part in ("", "/runs")},
    }


def operations():
    from django.conf import settings
    from django.contrib import admin
    from django.db import transaction
    from django.test import Client
    from django.urls import reverse
    from django.utils.module_loading import import_string

    from agentops_site.access.tokens import issue_token
    from jobs.review.models import ReviewItem
    from jobs.services.permissions import Caller
    from jobs.services.submission import submit_job
    from observability.metrics.exporter import Exporter
    from observability.metrics.instruments import use_provider

    item = ReviewItem.objects.order_by("pk").first()
    owner = item.job.owner
    token = {"Authorization": f"Bearer {issue_token(user=owner)[1]}"}
    client = Client(SERVER_NAME="localhost", headers=token)
    client.force_login(owner)

    def get(path):
        assert client.get(path).status_code in (200, 302), path

    def post(path, body):
        assert client.post(path, body, "application/json").status_code == 200, body

    @transaction.atomic
    def submit(**options):
        submit_job(caller=Caller(owner), graph="echo", input={}, **options)
        transaction.set_rollback(True)

    lists = [
        reverse(f"admin:{model._meta.app_label}_{model._meta.model_name}_changelist")
        for model in admin.site._registry
    ]
    paths = pages(item.job, item) | {path: path for path in lists if path not in (JOBS, QUEUE)}
    posts = [("/threads/search", body) for body in (*THREAD_FILTERS, *THREAD_ORDERS)]
    posts += [("/threads/count", body) for body in THREAD_FILTERS]
    exporter = Exporter(is_api=True)
    use_provider(exporter.provider)
    sweeps = [each["task"] for each in settings.AGENTOPS_SCHEDULE if "on_stop" not in each]
    return {
        **{name: partial(get, path) for name, path in (paths | routes(item.job)).items()},
        **{f"POST {path} {body}": partial(post, path, body) for path, body in posts},
        "Scrape": exporter.collect,
        **{task.rpartition(".")[2]: import_string(task) for task in sweeps},
        "Submit a job": submit,
        "Submit a turn": partial(submit, thread_id=A_THREAD),
        "Submit under a customer's monthly cap": partial(submit, metadata={"customer": 7}),
    }


def fill(size):
    from django.db import connection

    from agentops_site.access.roles import Role, ensure_user
    from jobs.lib.plain_connections import close_checkpoint_pool
    from jobs.models import Thread
    from jobs.runtime.inline import run_here
    from jobs.services.permissions import Caller
    from jobs.services.submission import submit_job

    user = ensure_user(username="admin", role=Role.ADMIN)
    seed = run_here(
        submit_job(caller=Caller(user), graph="echo", input={"confidence": 0}, deliver=False).pk
    )
    close_checkpoint_pool()
    Thread.objects.create(owner=user, values={"messages": [["user", "Hello"]]})
    with connection.cursor() as cursor:
        with bulk_loading(cursor, "jobs_job", "jobs_span", "jobs_thread"):
            for statement in FILL.split(";"):
                cursor.execute(statement, {"seed": seed.pk, "size": size})
        cursor.execute("VACUUM ANALYZE")
    cap_customers()


def cap_customers():
    from jobs.costs.models import SpendingCap, Tally
    from jobs.costs.tallies import count_finished_jobs

    SpendingCap.objects.create(
        scope="metadata", metadata_key="customer", period="month", limit_usd=10**6
    )
    before = None
    while before != (before := list(Tally.objects.values_list("counted_until"))):
        count_finished_jobs()


def cpu_clock():
    """This thread's and, on Linux, its PostgreSQL connections'. Other load hardly changes it."""
    from django.db import connection

    with connection.cursor() as cursor:
        cursor.execute("SELECT pid FROM pg_stat_activity WHERE backend_type = 'client backend'")
        counters = [Path(f"/proc/{pid}/schedstat") for (pid,) in cursor.fetchall()]

    def read():
        found = (int(each.read_text().split()[0]) for each in counters if each.exists())
        return time.thread_time() + sum(found) / 1e9

    return read


def time_operations(pipe, named):
    """Sends their names, then the milliseconds and the CPU of each one that it is asked for."""
    pipe.send(list(named))
    while name := pipe.recv():
        cpu = cpu_clock()
        used, started = cpu(), time.perf_counter()
        named[name]()
        pipe.send(((time.perf_counter() - started) * 1000, (cpu() - used) * 1000))


def measure(size, pipe):
    from tests.support.graphs import MANIFEST

    # Long retention, so that `prune` finds the steady state: yesterday's run left nothing to do.
    with installation(AGENTOPS_GRAPHS=str(MANIFEST), AGENTOPS_KEEP_CONTENTS_DAYS="100"):
        fill(size)
        time_operations(pipe, operations())


def compare_sizes(measure):
    """The two sizes take turns and the best round counts, so that other load tilts neither."""
    pipes = []
    for size in (SMALL, LARGE):
        ours, theirs = multiprocessing.Pipe()
        multiprocessing.get_context("fork").Process(target=measure, args=(size, theirs)).start()
        theirs.close()
        pipes.append(ours)
    names, _ = (pipe.recv() for pipe in pipes)
    for name in names:
        rounds = [[pipe.send(name) or pipe.recv() for pipe in pipes] for _ in range(ROUNDS)]
        best = (map(min, zip(*size, strict=True)) for size in zip(*rounds, strict=True))
        figures = (f"{a:8.1f}{b:8.1f} ms  x{b / a:.1f}" for a, b in zip(*best, strict=True))
        print(f"{name:70}", "   CPU".join(figures), flush=True)
    for pipe in pipes:
        pipe.send(None)


def main():
    compare_sizes(measure)


if __name__ == "__main__":
    main()
