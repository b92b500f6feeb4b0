import pytest
from django.db import connection

from jobs.models import Job, Lane
from jobs.storage.queue import choose_lane
from tests.support.factories import JobFactory, UserFactory

pytestmark = pytest.mark.django_db


def rows_read():
    with connection.cursor() as cursor:
        cursor.execute(
            "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables "
            "WHERE relname = 'jobs_job'"
        )
        return cursor.fetchone()[0]


def test_choosing_a_lane_does_not_read_another_owners_flood():
    flood = Job.objects.bulk_create(JobFactory.build_batch(1000, owner=UserFactory()))
    with connection.cursor() as cursor:
        cursor.execute("ANALYZE jobs_job")
    # From the sixth time on, PostgreSQL may keep one plan for all owners.
    assert {choose_lane(job) for job in flood[:10]} == {Lane.BACKLOG}
    before = rows_read()

    assert choose_lane(JobFactory.build(owner=UserFactory())) == Lane.DEFAULT

    assert rows_read() - before < 10
