import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from uuid import uuid4

import psycopg
import pytest
from django.db import connection, transaction
from django.utils import timezone

from agentops_site.scheduler.runner import Scheduler
from agentops_site.scheduler.tasks import load_schedule
from jobs import signals
from jobs.lib.db import released_connection
from jobs.lib.sweeping import sweep
from jobs.models import Cron, Job, Question, Thread, Worker
from jobs.services import sweeps
from jobs.services.assistants import find_assistant
from jobs.services.crons import fire_due_crons
from jobs.services.permissions import Caller
from jobs.services.retention import drop_expired
from jobs.services.threads import create_thread
from jobs.services.turns import lock_thread, start_due_jobs
from jobs.storage.queue import get_queue
from tests.support.factories import JobFactory
from tests.support.waiting import wait_until

LEASE = 120  # So a closed connection is taken for a crash after 30 s.


def ago(seconds):
    return timezone.now() - timedelta(seconds=seconds)


@pytest.mark.parametrize(
    ("silent", "session", "lists_it", "written", "is_recovered"),
    [
        pytest.param(1, "open", True, 999, False, id="in a long step"),
        pytest.param(100, "open", True, 999, False, id="slow"),
        pytest.param(130, "open", True, 999, True, id="frozen"),
        pytest.param(10, "closed", True, 999, False, id="reconnecting"),
        pytest.param(40, "closed", True, 999, True, id="killed"),
        pytest.param(40, "closed", False, 40, True, id="killed just after its claim"),
        pytest.param(40, "closed", True, 1, False, id="storing steps on another connection"),
        pytest.param(1, "open", False, 130, True, id="alive, but has dropped the job"),
        pytest.param(40, None, False, 1, False, id="of an earlier release, renewing"),
        pytest.param(130, None, False, 130, True, id="of an earlier release, killed"),
    ],
)
def test_a_job_is_taken_only_from_a_worker_that_is_gone(
    db, settings, monkeypatch, silent, session, lists_it, written, is_recovered
):
    settings.AGENTOPS_LEASE_SECONDS = LEASE
    monkeypatch.setattr(sweeps._database, "is_steady", lambda: True)
    job = JobFactory(
        status="running",
        lease=uuid4(),
        lease_expires_at=ago(written - LEASE),
        claimed_at=ago(1000),
        worker="w",
    )
    Worker.objects.create(
        name="w",
        slots=1,
        busy_slots=1,
        seen_at=ago(silent),
        leases=[job.lease] if lists_it else [],
        backend_pid={"open": connection.connection.info.backend_pid, "closed": -1}.get(session),
    )

    sweeps.recover_crashed_jobs()

    job.refresh_from_db()
    assert (job.status, job.crashes) == (("queued", 1) if is_recovered else ("running", 0))
    if is_recovered:
        assert job.run_seconds == pytest.approx(1000 - min(silent, written), abs=5)


@pytest.mark.parametrize(
    ("child_silent", "status"), [(50, "queued"), (40, "queued"), (1, "running")]
)
def test_a_job_is_taken_from_an_isolated_child_only_if_that_is_gone_too(
    db, settings, monkeypatch, child_silent, status
):
    settings.AGENTOPS_LEASE_SECONDS = LEASE
    monkeypatch.setattr(sweeps._database, "is_steady", lambda: True)
    job = JobFactory(status="running", lease=uuid4(), lease_expires_at=ago(1), worker="parent")
    for name, silent in (("parent", 45), ("child", child_silent)):
        life = {"seen_at": ago(silent), "leases": [job.lease], "backend_pid": -1}
        Worker.objects.create(name=name, slots=0, busy_slots=0, **life)

    sweeps.recover_crashed_jobs()

    job.refresh_from_db()
    assert job.status == status


def test_after_even_a_short_cut_no_worker_is_judged_for_a_lease(db, settings):
    settings.AGENTOPS_LEASE_SECONDS = 0.2
    watch = sweeps._DatabaseWatch()
    wait_until(watch.is_steady)
    pid = watch._connection.execute("SELECT pg_backend_pid() AS pid", {})[0]["pid"]
    settings.AGENTOPS_LEASE_SECONDS = LEASE

    connection.cursor().execute("SELECT pg_terminate_backend(%s, 5000)", [pid])

    with pytest.raises(psycopg.OperationalError):
        watch.is_steady()
    assert not watch.is_steady()
    watch._connection.close()


def test_lost_queue_entries_are_put_back_oldest_first(db):
    jobs = [JobFactory(queued_at=ago(seconds)) for seconds in (10, 30, 20)]

    sweeps.redeliver_queued_jobs()

    assert get_queue("default").get_job_ids() == [str(jobs[n].pk) for n in (1, 2, 0)]


def orphan(**fields):
    return JobFactory(status="running", lease=uuid4(), lease_expires_at=ago(1), **fields)


def give_each_sweep_work(owner):
    """Returns a thread for each."""
    crashed, asking, held, timed, old = (create_thread(caller=Caller(owner))[0] for _ in range(5))
    orphan(thread=crashed)
    waiting = JobFactory(status="waiting", thread=asking, default_answer="yes")
    Question.objects.create(job=waiting, deadline=ago(1))
    JobFactory(thread=held, lane="", start_after=ago(1))
    Cron.objects.create(
        owner=owner,
        assistant=find_assistant(Caller(owner), "echo"),
        thread=timed,
        schedule="0 0 1 1 *",
        payload={"input": {}},
        next_run_at=ago(1),
    )
    Thread.objects.filter(pk=old.pk).update(expires_at=ago(1))
    return [crashed, asking, held, timed, old]


def swept(threads):
    in_queue = Job.objects.filter(status="queued").exclude(lane="")
    gone = Thread.objects.exclude(deleted_at=None)
    return [
        in_queue.filter(thread=each).exists() or gone.filter(pk=each.pk).exists()
        for each in threads
    ]


@contextmanager
def locked(threads):
    with transaction.atomic():
        for thread in threads:
            lock_thread(thread.pk)
        yield


def test_a_locked_thread_holds_up_no_sweep_and_is_swept_once_it_is_free(
    run, member, monkeypatch, caplog
):
    monkeypatch.setattr(sweeps._database, "is_steady", lambda: True)
    busy, free = give_each_sweep_work(member), give_each_sweep_work(member)

    @released_connection()
    def sweep_all():
        sweeps.recover_crashed_jobs()
        sweeps.expire_questions()
        start_due_jobs()
        fire_due_crons()
        drop_expired()

    with ThreadPoolExecutor(1) as scheduler, locked(busy):
        scheduler.submit(sweep_all).result(timeout=30)
    assert (swept(busy), swept(free)) == ([False] * 5, [True] * 5)

    sweep_all()

    assert swept(busy) == [True] * 5
    assert "could not be swept" not in caplog.text


def test_a_row_that_never_fits_a_statements_time_is_named_and_passed_over(db, caplog):
    handled = []

    def handle(seconds):
        connection.cursor().execute("SET LOCAL statement_timeout = 200")
        connection.cursor().execute("SELECT pg_sleep(%s)", [seconds])
        handled.append(seconds)

    sweep([60, 0], handle, noun="row")

    assert handled == [0]
    assert "The row 60 could not be swept" in caplog.text


def test_a_slow_recovery_holds_up_no_other(transactional_db, settings, monkeypatch, request):
    settings.AGENTOPS_LEASE_SECONDS = 0.2
    monkeypatch.setattr(sweeps, "_database", watch := sweeps._DatabaseWatch())
    began, may_end = threading.Event(), threading.Event()

    def take_long(**kwargs):
        began.set()
        may_end.wait()

    signals.job_finished.connect(take_long)
    request.addfinalizer(lambda: signals.job_finished.disconnect(take_long))
    slow = orphan(requested_action="cancel")
    tasks = [task for task in load_schedule() if task.function is sweeps.recover_crashed_jobs]
    (scheduler := Scheduler(tasks)).start()
    try:
        assert began.wait(30)
        wait_until(Job.objects.filter(pk=orphan().pk, status="queued").exists)
    finally:
        may_end.set()
        scheduler.stop()
        watch._connection.close()

    assert Job.objects.get(pk=slow.pk).status == "cancelled"


@pytest.mark.parametrize("sign", ["beat", "write"])
def test_a_worker_that_comes_back_in_the_middle_of_a_sweep_keeps_its_job(db, sign):
    job = orphan(worker="w")
    Worker.objects.create(name="w", slots=1, busy_slots=1, seen_at=ago(999), leases=[job.lease])
    [found] = sweeps._orphaned_jobs()

    if sign == "beat":
        Worker.objects.update(seen_at=timezone.now())
    else:
        Job.objects.update(lease_expires_at=ago(-12))
    sweeps._recover(found)

    assert Job.objects.get().status == "running"
