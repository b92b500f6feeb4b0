"""How the console's pages grow from 10,000 jobs to 1,000,000.

Run: python -m tests.benchmarks console
"""

import multiprocessing
import os
import tempfile
import time
from datetime import timedelta

import django

from tests.support.environment import isolate

SMALL, LARGE = 10_000, 1_000_000
ROUNDS = 7
JOBS, QUEUE = "/admin/jobs/job/", "/admin/review/reviewitem/"

# Copies of one real job and its summary, spread over 90 days. One in ten has entered review.
FILL = """
INSERT INTO jobs_job
SELECT copy.* FROM jobs_job AS seed, generate_series(1, %(size)s) AS n,
    LATERAL (SELECT now() - (60 + n::bigint * 104729 %% 7776000) * interval '1 second') AS t(at),
    jsonb_populate_record(seed, jsonb_build_object(
        'id', md5(n::text), 'created_at', at, 'finished_at', at,
        'graph', CASE WHEN n %% 5 = 0 THEN 'steps' ELSE 'echo' END,
        'status', CASE WHEN n %% 19 = 0 THEN 'failed' ELSE 'completed' END,
        'review_status', CASE n %% 20 WHEN 0 THEN 'pending' WHEN 1 THEN 'approved' ELSE '' END,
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

INSERT INTO review_reviewitem
    (job_id, flags, reasons, revision, opened_at, skipped_by, verdict, scores, note)
SELECT md5(n::text)::uuid, '[]', '{low_confidence}', 1, now(), '{}',
    CASE n %% 20 WHEN 0 THEN '' ELSE 'approved' END, '{}', ''
FROM generate_series(1, %(size)s) AS n WHERE n %% 20 < 2;

INSERT INTO review_feedback (job_id, positive, comment, given_at)
SELECT md5(n::text)::uuid, n %% 100 > 0, '', now()
FROM generate_series(1, %(size)s) AS n WHERE n %% 10 = 0
"""


def pages(seed, item):
    long_ago = f"{seed.created_at - timedelta(days=80):%Y-%m-%dT%H:%M}Z_{seed.pk}"
    return {
        "Dashboard, 7 days": "/admin/",
        "Dashboard, 90 days": "/admin/?period=90d",
        "Jobs": JOBS,
        "Jobs, 80 days back": f"{JOBS}?after={long_ago}",
        "Jobs, two filters": f"{JOBS}?status__exact=failed&graph=steps",
        "Jobs, a filter with no match": f"{JOBS}?status__exact=paused",
        "Jobs, by title": f"{JOBS}?q=number+77",
        "Jobs, by id": f"{JOBS}?q={seed.pk.hex[:8]}",
        "Jobs, a common tag": f"{JOBS}?q=tag:common",
        "Jobs, a rare tag": f"{JOBS}?q=tag:rare",
        "A job": f"{JOBS}{seed.pk}/change/",
        "Queue": QUEUE,
        "Queue, decided": f"{QUEUE}?state=decided",
        "Queue, a reason with no match": f"{QUEUE}?reason=low_score",
        "Queue, by graph": f"{QUEUE}?graph=steps",
        "Queue, a graph with no match": f"{QUEUE}?graph=triage",
        "Queue, held by me": f"{QUEUE}?held=me",
        "Queue, by title": f"{QUEUE}?q=number+77",
        "Queue, a rare tag": f"{QUEUE}?q=tag:rare",
        "Review next": f"{QUEUE}next/",
        "A review": f"{QUEUE}{item.pk}/change/",
        "Feedback": "/admin/review/feedback/",
    }


def fill(size):
    from django.core.management import call_command
    from django.db import connection

    from agentops_site.access.roles import Role, ensure_user
    from jobs.runtime.db import close_checkpoint_pool
    from jobs.runtime.inline import run_here
    from jobs.services import submit_job
    from observability.dashboard.models import Watermark
    from observability.dashboard.rollups import roll_up

    call_command("migrate", verbosity=0, skip_checks=True)
    user = ensure_user(username="admin", role=Role.ADMIN)
    seed = run_here(submit_job(owner=user, graph="echo", input={"confidence": 0}, deliver=False).pk)
    close_checkpoint_pool()
    with connection.cursor() as cursor:
        for statement in FILL.split(";"):
            cursor.execute(statement, {"seed": seed.pk, "size": size})
        cursor.execute("VACUUM ANALYZE")
    while not Watermark.objects.filter(rolled_until__gt=seed.finished_at).exists():
        roll_up()


def time_pages(pipe):
    """Sends the pages' names, then the milliseconds of each one that it is asked for."""
    from django.test import Client

    from jobs.review.models import ReviewItem

    item, client = ReviewItem.objects.order_by("pk").first(), Client(SERVER_NAME="localhost")
    client.force_login(item.job.owner)
    paths = pages(item.job, item)
    pipe.send(list(paths))
    while name := pipe.recv():
        started = time.perf_counter()
        assert client.get(paths[name]).status_code in (200, 302), name
        pipe.send((time.perf_counter() - started) * 1000)


def installation(size, pipe):
    from tests.support.graphs import MANIFEST

    with tempfile.TemporaryDirectory(prefix="agentops-bench-") as home:
        isolate(home)
        os.environ["AGENTOPS_GRAPHS"] = str(MANIFEST)
        django.setup()
        from django.db import connection

        from agentops_site.embedded import configured_servers

        try:
            fill(size)
            time_pages(pipe)
        finally:
            connection.close_pool()
            configured_servers().detach()


def main():
    """The two sizes take turns and the best round counts, so that other load tilts neither."""
    pipes = []
    for size in (SMALL, LARGE):
        ours, theirs = multiprocessing.Pipe()
        multiprocessing.get_context("fork").Process(
            target=installation, args=(size, theirs)
        ).start()
        theirs.close()
        pipes.append(ours)
    names, _ = (pipe.recv() for pipe in pipes)
    for name in names:
        rounds = [[pipe.send(name) or pipe.recv() for pipe in pipes] for _ in range(ROUNDS)]
        small, large = map(min, zip(*rounds, strict=True))
        print(f"{name:32}{small:7.1f} ms{large:8.1f} ms   x{large / small:.1f}", flush=True)
    for pipe in pipes:
        pipe.send(None)


if __name__ == "__main__":
    main()
