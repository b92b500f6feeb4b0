"""How scrapes and alert checks grow with the job table, and what measuring costs a job.

Run: make bench ARGS="monitoring"
"""

import time
import timeit
from datetime import timedelta
from functools import partial

from tests.benchmarks.installation import LARGE, SMALL, installation

# A job every half second, back from the first: the small table is the large one's newest end.
VARIED = {
    "id": "gen_random_uuid()",
    "created_at": "created_at - n * interval '0.5 s'",
    "finished_at": "created_at - n * interval '0.5 s'",
    "status": "CASE WHEN mod(n, 20) = 0 THEN 'failed' ELSE 'completed' END",
    "run_seconds": "mod(n, 60)",
    "running_cost_usd": "0.01",
}
PAGES = """
    SELECT sum(pg_stat_get_xact_blocks_fetched(oid)) FROM pg_class
    WHERE relnamespace = 'public'::regnamespace
"""


def fill(model_job, first, last):
    from django.db import connection

    from observability.ledger.models import Entry
    from observability.ledger.recording import record_again

    record_again(job_ids=[model_job.pk])
    entry = VARIED | {
        "id": "nextval(pg_get_serial_sequence('ledger_entry', 'id'))",
        "job_id": "NULL",
    }
    with connection.cursor() as cursor:
        for model, key, varied in ((type(model_job), "id", VARIED), (Entry, "job_id", entry)):
            table, columns = model._meta.db_table, [f.column for f in model._meta.concrete_fields]
            values = ", ".join(varied.get(column, column) for column in columns)
            cursor.execute(
                f"INSERT INTO {table} ({', '.join(columns)}) SELECT {values} "
                f"FROM {table}, generate_series(%s, %s) n WHERE {key} = %s",
                [first, last, model_job.pk],
            )
            cursor.execute(f"VACUUM ANALYZE {table}")


def measure_table(exporter, now):
    from django.db import transaction

    from observability.alerts import checks
    from observability.alerts.models import Rule

    def check(rule):
        rule.checked_at = now - timedelta(seconds=5)
        with transaction.atomic():
            checks._check(rule, now)

    operations = {"scrape of the API": exporter.collect}
    operations |= {f"rule: {rule.name}": partial(check, rule) for rule in Rule.objects.all()}
    return {
        name: (pages_read(operation), min(timeit.repeat(operation, number=1, repeat=30)) * 1000)
        for name, operation in operations.items()
    }


def pages_read(operation):
    """Of tables and indexes. Unlike a time, this does not depend on the machine's other work."""
    from django.db import connection, transaction

    operation()
    with transaction.atomic(), connection.cursor() as cursor:
        before = cursor.execute(PAGES).fetchone()[0]
        operation()
        return int(cursor.execute(PAGES).fetchone()[0] - before)


def cpu_of_measuring_a_job(rounds=2000):
    """Five steps, each with a model call."""
    from django.utils import timezone

    from jobs.models import Job, Span
    from observability.metrics import recording

    job, now = Job(graph="echo", status="completed", started_at=timezone.now()), timezone.now()
    times = {"started_at": now, "ended_at": now, "agent": "agent"}
    spans = [Span(kind="step", **times), Span(kind="model", model="m", input_tokens=9, **times)] * 5
    started = time.process_time()
    for _ in range(rounds):
        for span in spans:
            recording._span_ended(job=job, span=span)
        recording._job_finished(job=job)
    return (time.process_time() - started) / rounds * 1000


def main():

    from observability.alerts.models import Kind, Rule
    from observability.metrics.exporter import Exporter
    from observability.metrics.instruments import use_provider
    from tests.support.factories import JobFactory

    Rule.objects.create(name="p95", kind=Kind.P95_DURATION, threshold=100)
    Rule.objects.create(name="daily spend", kind=Kind.SPEND, threshold=1e6, window_minutes=1440)
    exporter = Exporter(is_api=True)
    use_provider(exporter.provider)
    job = JobFactory(completed=True)

    fill(job, 1, SMALL)
    small = measure_table(exporter, job.created_at)
    fill(job, SMALL + 1, LARGE)
    large = measure_table(exporter, job.created_at)
    print(f"With {SMALL:,} jobs, and with {LARGE:,}")
    for name in small:
        pages, times = zip(small[name], large[name], strict=True)
        print(f"{name:32}{pages[0]:6}{pages[1]:6} pages{times[0]:8.1f}{times[1]:6.1f} ms")
    print(f"CPU of measuring a job of five steps and calls: {cpu_of_measuring_a_job():.2f} ms")


if __name__ == "__main__":
    with installation():
        main()
