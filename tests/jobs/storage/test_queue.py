import json

import pytest
from django.db import connection

from jobs.models import Job, Lane
from jobs.storage.queue import choose_lane, get_queue
from tests.support.factories import JobFactory, UserFactory
from tests.support.waiting import wait_until


def rows_read():
    with connection.cursor() as cursor:
        cursor.execute(
            "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables "
            "WHERE relname = 'jobs_job'"
        )
        return cursor.fetchone()[0]


@pytest.mark.django_db
def test_choosing_a_lane_does_not_read_another_owners_flood():
    flood = Job.objects.bulk_create(JobFactory.build_batch(1000, owner=UserFactory()))
    with connection.cursor() as cursor:
        cursor.execute("ANALYZE jobs_job")
    # From the sixth time on, PostgreSQL may keep one plan for all owners.
    assert {choose_lane(job) for job in flood[:10]} == {Lane.BACKLOG}
    before = rows_read()

    assert choose_lane(JobFactory.build(owner=UserFactory())) == Lane.DEFAULT

    assert rows_read() - before < 10


def test_jobs_whose_entries_cannot_be_called_run_from_their_rows(stack, hold, redis):
    names = ["jobs.gone.run_job", "jobs.runtime.worker.gone", "gone.run_job"]
    contents = [json.dumps([name, None, [], {}]) for name in names] + ["not JSON"]
    jobs = [hold() for _ in contents]
    entries = [get_queue(Lane.DEFAULT).fetch_job(str(job.pk)) for job in jobs]
    for entry, content in zip(entries, contents, strict=True):
        entry.data = content.encode()
        entry.save()

    worker = stack.worker()
    wait_until(lambda: not redis.exists(*(entry.key for entry in entries)), timeout=90)
    assert {job.begun for job in jobs} == {""}
    stack.scheduler()

    assert {(job.finish().status, job.begun) for job in jobs} == {("completed", "012")}
    assert "Traceback" not in worker.output
