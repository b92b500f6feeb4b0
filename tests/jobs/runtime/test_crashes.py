"""Real worker processes, killed, frozen and deprived of their servers."""

import signal
from datetime import timedelta

from jobs.models import Job, Span, Worker
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.submission import submit_job
from jobs.storage.checkpoint_history import list_checkpoints
from jobs.storage.queue import enqueue_job
from tests.support.factories import UserFactory
from tests.support.fixtures_workers import PATIENCE, wait_for_job
from tests.support.waiting import wait_until


def test_a_killed_workers_jobs_go_on_elsewhere_and_repeat_no_finished_step(stack, hold):
    stack.scheduler()
    first = stack.worker()
    jobs, branches = [hold(), hold("async_steps")], hold("branches")
    for job in jobs:
        job.wait_for_steps("01")
    wait_until(lambda: Span.objects.filter(status="running").count() == 3)
    wait_until(lambda: Span.objects.filter(job=branches.pk, status="ok").exists())

    first.kill()
    stack.worker()

    for job in jobs:
        done = job.finish()
        assert (done.output["done"], job.begun, done.crashes) == ([0, 1, 2], "0112", 1)
        statuses = done.spans.order_by("started_at").values_list("status", flat=True)
        assert list(statuses) == ["ok", "abandoned", "ok", "ok"]
    assert (branches.finish().output["done"], sorted(branches.begun)) == ([0, 1], ["0", "1", "1"])


def test_sigterm_hands_jobs_on_at_their_next_step_and_counts_no_crash(stack, hold):
    first = stack.worker(env={"AGENTOPS_DRAIN_SECONDS": 3})
    quick, stuck = hold(), hold()
    quick.wait_for_steps("01")
    stuck.wait_for_steps("01")

    first.terminate()
    first.wait_for_output("Stopping")
    quick.gate.touch()

    assert first.wait(PATIENCE) == 0
    assert list(Job.objects.values_list("status", "crashes")) == [("queued", 0)] * 2
    assert (quick.begun, Worker.objects.count()) == ("01", 0)
    stack.worker()
    assert (quick.finish().status, quick.begun) == ("completed", "012")
    assert (stuck.finish().status, stuck.begun) == ("completed", "0112")


def test_a_long_step_runs_once_and_a_frozen_worker_then_writes_nothing(stack, hold):
    stack.scheduler().wait_for_output("Scheduler started")
    frozen = stack.worker()
    job = hold()
    job.wait_for_steps("01")
    claimed = Job.objects.get()
    stack.worker()
    enqueue_job(claimed)
    long_after = claimed.lease_expires_at + timedelta(seconds=3)
    wait_until(Worker.objects.filter(name=claimed.worker, seen_at__gt=long_after).exists)
    assert job.begun == "01"

    frozen.send_signal(signal.SIGSTOP)
    done = job.finish()
    before = Job.objects.values().get(), list(done.spans.values()), list_checkpoints(done)
    frozen.send_signal(signal.SIGCONT)
    frozen.wait_for_output("no longer this worker's")

    assert frozen.stop() == 0
    assert (
        Job.objects.values().get(),
        list(done.spans.values()),
        list_checkpoints(done),
    ) == before
    assert job.begun == "0112"


def test_a_job_that_kills_its_process_fails_alone(stack, hold):
    stack.serve()
    neighbour = hold()
    neighbour.wait_for_steps("01")

    killer = hold(input={"crash_at": 0}).wait_for(status="failed")

    assert (killer.error_code, killer.crashes, killer.isolated_crashes) == ("worker_crashed", 2, 2)
    assert "ended its own process (Killed)" in killer.error_message
    done = neighbour.finish()
    assert (done.status, done.output["done"], done.isolated_crashes) == ("completed", [0, 1, 2], 0)


def test_hung_steps_lose_their_slot_and_in_the_end_the_worker_restarts(stack, hold):
    limits = {"AGENTOPS_HUNG_STEP_LIMIT": 3, "AGENTOPS_DRAIN_SECONDS": 1}
    worker = stack.worker("--slots", "1", env=limits)

    for graph in ("steps", "stubborn", "blocks_a_thread"):
        job = hold(graph, timeout_seconds=1).wait_for(status="failed")
        assert job.error_code == "timeout"
        assert not job.spans.filter(ended_at=None).exists()

    worker.wait_for_output(r"(?s)Worker started.*restarts itself.*Worker started")
    assert hold().finish().status == "completed"


def test_a_step_that_blocks_the_event_loop_restarts_the_worker(stack, hold):
    worker = stack.worker(env={"AGENTOPS_DRAIN_SECONDS": 1})

    assert hold("loop_blocking_steps", timeout_seconds=1).wait_for(status="failed")

    worker.wait_for_output("restarts itself")
    assert hold("async_steps").finish().status == "completed"


def test_jobs_end_though_redis_is_emptied_or_down_and_postgresql_restarts(stack, hold, redis):
    stack.scheduler()
    forgotten = hold()
    redis.flushall()
    stack.worker()
    forgotten.wait_for_steps("01")

    stack.servers.valkey.stop(kill=True)
    undelivered = hold()
    undelivered.wait_for_steps("01")

    stack.servers.postgres.stop(kill=True)
    forgotten.gate.touch()
    stack.servers.valkey.start()
    stack.servers.postgres.start()

    for job in (forgotten, undelivered):
        assert (job.finish().status, job.begun) == ("completed", "012")
    assert hold().finish().status == "completed"
    assert all(process.poll() is None for process in stack.processes)


def test_one_owners_flood_does_not_starve_anothers_job(stack, hold, member):
    flood = [submit_job(caller=Caller(member), graph="echo", input={}) for _ in range(40)]
    flood += [submit_job(caller=SYSTEM, graph="echo", input={}, purpose="eval") for _ in range(40)]
    single = submit_job(caller=Caller(UserFactory()), graph="echo", input={})

    stack.worker("--slots", "1")

    started_at = wait_for_job(single.pk, status="completed").started_at
    assert Job.objects.filter(started_at__lt=started_at).count() < 10 < len(flood)
