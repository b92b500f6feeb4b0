from datetime import timedelta

import pytest
from django.utils import timezone

from observability.alerts.checks import check_rules


@pytest.fixture
def check(shipped_rules, judged, monkeypatch, deliver):
    """`check(seconds=20)` moves the clock on, checking as a scheduler would, and delivers."""
    real_now, ahead = timezone.now, [timedelta(0)]
    monkeypatch.setattr(timezone, "now", lambda: real_now() + ahead[0])

    def run_checks(*, seconds=0, skip=0):
        ahead[0] += timedelta(seconds=skip)
        check_rules()
        for _ in range(seconds // 10):
            ahead[0] += timedelta(seconds=10)
            check_rules()
        deliver()

    return run_checks
