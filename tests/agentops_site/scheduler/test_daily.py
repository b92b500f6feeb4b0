import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, time

import pytest
from django.db import connection

from agentops_site.scheduler import daily
from tests.support.waiting import wait_until

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture
def check(monkeypatch):
    """Do a scheduler's check at a time in March; true if the 02:00 task ran."""

    def check_at(when, function=lambda: None):
        now = datetime.fromisoformat(f"2030-03-{when}Z")
        monkeypatch.setattr(daily.timezone, "now", lambda: now)
        ran = []
        try:
            daily.run_if_due(name="task", at=time(2), function=lambda: ran.append(function()))
        finally:
            connection.close()
        return bool(ran)

    return check_at


def test_a_task_runs_once_a_day_from_its_first_time_on(check):
    times = ["01 12:00", "02 01:59", "02 02:00", "02 02:01", "03 01:59", "03 02:00"]

    assert [when for when in times if check(when)] == ["02 02:00", "03 02:00"]


def test_missed_days_are_caught_up_with_one_run(check):
    assert [check(when) for when in ["01 12:00", "09 15:00", "09 15:01"]] == [False, True, False]


def test_a_crashed_run_is_retried_after_growing_pauses(check):
    check("01 12:00")
    for when in ["02 02:00", "02 02:01"]:
        with pytest.raises(ZeroDivisionError):
            check(when, lambda: 1 / 0)

    assert [check(when) for when in ["02 02:04", "02 02:05", "02 09:00"]] == [False, True, False]


def test_a_long_run_is_not_started_again_by_another_scheduler(check):
    check("01 12:00")
    started, finish = threading.Event(), threading.Event()

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(check, "02 02:00", lambda: (started.set(), finish.wait(30)))
        wait_until(started.is_set)
        second = check("02 05:00")
        finish.set()

    assert (first.result(), second, check("02 05:01")) == (True, False, False)
