import signal
import threading

import pytest
from django.core.management import CommandError, call_command
from django.db import connections

from agentops_site.scheduler.runner import Scheduler
from agentops_site.scheduler.tasks import Task, load_schedule
from jobs.signals import process_started
from tests.support.waiting import wait_until


def test_slow_and_failing_tasks_delay_no_other(caplog):
    ticks, failures, finish = [], [], threading.Event()

    def fail():
        failures.append(1)
        raise RuntimeError("broken task")

    scheduler = Scheduler(
        [
            Task("slow", finish.wait, every=0.01, on_stop=finish.set),
            Task("failing", fail, every=0.01),
            Task("quick", lambda: ticks.append(1), every=0.01),
        ]
    )
    scheduler.start()
    wait_until(lambda: len(ticks) > 3 and len(failures) > 3)
    scheduler.stop()

    assert finish.is_set()
    assert caplog.text.count("Task failing failed") == 1


@pytest.mark.django_db(transaction=True)
def test_an_idle_task_holds_no_connection():
    used = []

    def query():
        connections["default"].ensure_connection()
        used.append(connections["default"])

    scheduler = Scheduler([Task("query", query, every=3600)])
    scheduler.start()
    try:
        wait_until(lambda: used and used[0].connection is None)
    finally:
        scheduler.stop()


def test_the_command_announces_its_start_and_ends_on_sigterm(settings, monkeypatch):
    settings.AGENTOPS_SCHEDULE = []
    handlers, senders = {}, []
    monkeypatch.setattr(signal, "signal", handlers.__setitem__)

    def started(sender):
        senders.append(sender)
        handlers[signal.SIGTERM](signal.SIGTERM, None)

    monkeypatch.setattr(process_started, "send", started)
    call_command("scheduler")

    assert senders == ["scheduler"]


def test_two_daily_tasks_cannot_share_a_row(settings):
    settings.AGENTOPS_SCHEDULE = [
        {"task": name, "daily_at": "00:00"} for name in ("json.dumps", "pickle.dumps")
    ]

    with pytest.raises(CommandError, match="also called dumps"):
        call_command("scheduler")


def test_every_task_of_the_shipped_schedule_can_be_loaded():
    assert "jobs.outbox.senders.start_senders" in [task.name for task in load_schedule()]


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"task": "os.absent", "every": 1}, "absent"),
        ({"task": "os.getpid"}, "either"),
        ({"task": "os.getpid", "every": 0}, "positive"),
        ({"task": "os.getpid", "daily_at": "25:00"}, "hour"),
    ],
)
def test_a_bad_entry_stops_the_start_and_is_named(settings, entry, cause):
    settings.AGENTOPS_SCHEDULE = [entry]

    with pytest.raises(CommandError, match=f"AGENTOPS_SCHEDULE has .*: .*{cause}"):
        call_command("scheduler")
