import json
from functools import partial
from secrets import token_hex

import pytest
from django.db import connection
from django.utils import timezone

from jobs.errors import LimitReached
from jobs.models import Cron, Job, Lane
from jobs.services import crons
from jobs.services.assistants import find_assistant
from jobs.services.control import cancel_job
from jobs.services.permissions import SYSTEM, Caller
from jobs.storage import queue
from jobs.storage.queue import admit_to_queue, choose_lane, get_queue
from tests.support.factories import JobFactory, UserFactory
from tests.support.waiting import wait_until


def rows_read():
    with connection.cursor() as cursor:
        cursor.execute(
            "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables "
            "WHERE relname = 'jobs_job'"
        )
        return cursor.fetchone()[0]


def signed_in(identity):
    return Caller(app_user_details={"identity": identity})


@pytest.mark.django_db
@pytest.mark.parametrize("choose", [choose_lane, admit_to_queue])
@pytest.mark.parametrize(
    "someone",
    [lambda: {"owner": UserFactory()}, lambda: {"owner": None, "app_user": token_hex()}],
    ids=["owner", "app user"],
)
def test_choosing_a_lane_does_not_read_another_users_flood(choose, someone):
    flood = Job.objects.bulk_create(JobFactory.build_batch(900, **someone()))
    with connection.cursor() as cursor:
        cursor.execute("ANALYZE jobs_job")
    # From the sixth time on, PostgreSQL may keep one plan for all owners.
    assert {choose(job) for job in flood[:10]} == {Lane.BACKLOG}
    before = rows_read()

    assert choose(JobFactory.build(**someone())) == Lane.DEFAULT

    assert rows_read() - before < 10


def test_one_app_users_flood_waits_behind_anothers_turn(turn):
    # They differ only past what the index holds.
    start = token_hex(3000)
    send = partial(turn, None, "notes", to_its_end=False, input={"notes": []})
    flood = [send(caller=signed_in(f"{start}a")) for _ in range(12)]

    other = send(caller=signed_in(f"{start}b"))

    assert get_queue(Lane.DEFAULT).job_ids == [str(job.pk) for job in (*flood[:5], other)]


def test_runs_that_wait_for_their_thread_count_for_the_limit_and_not_for_the_share(
    turn, thread, settings, api
):
    settings.AGENTOPS_MAX_QUEUED_JOBS = 8
    send = partial(turn, graph="notes", to_its_end=False, input={"notes": []})
    waiting = [send(thread) for _ in range(7)]
    assert send(None).lane == Lane.DEFAULT

    refusal = api.post("/jobs", {"graph": "notes", "input": {}}, format="json")

    assert refusal.status_code == 429
    assert "One user can have 8 jobs queued." in refusal.text
    cancel_job(job_id=waiting[-1].pk, caller=SYSTEM)
    assert send(thread).status == "queued"


def test_an_app_user_has_a_lower_limit_of_their_own(turn):
    Job.objects.bulk_create(JobFactory.build_batch(999, owner=None, app_user="ann"))
    send = partial(turn, None, "notes", to_its_end=False, input={"notes": []})
    send(caller=signed_in("ann"))

    with pytest.raises(LimitReached, match="1,000 jobs queued"):
        send(caller=signed_in("ann"))
    assert send(caller=signed_in("bob")).lane == Lane.DEFAULT


def make_cron(caller, thread=None):
    return crons.create_cron(
        caller=caller,
        assistant=find_assistant(caller, "notes"),
        thread=thread,
        schedule="* * * * * *",
        payload={"input": {"notes": []}},
    )


def test_a_cron_on_a_busy_thread_stops_piling_up_runs(turn, thread, member, monkeypatch):
    monkeypatch.setattr(queue, "MOST_QUEUED_FOR_A_CRON", 6)
    make_cron(Caller(member), thread)

    for _ in range(9):
        Cron.objects.update(next_run_at=timezone.now())
        crons.fire_due_crons()

    assert thread.jobs.count() == 6
    assert turn(thread, "notes", to_its_end=False, input={"notes": []}).status == "queued"


def test_an_app_user_has_only_so_many_crons(turn, monkeypatch):
    monkeypatch.setattr(crons, "MOST_FOR_AN_APP_USER", 1)
    make_cron(signed_in("ann"))

    with pytest.raises(LimitReached, match="Delete one first"):
        make_cron(signed_in("ann"))
    make_cron(signed_in("bob"))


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
