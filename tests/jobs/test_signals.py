import pytest
from django.contrib.auth.models import User
from django.db import transaction

from jobs.signals import IsolatedSignal


def fail_at_once():
    raise RuntimeError


def fail_in_a_query():
    User.objects.create(username="lost")
    User.objects.create(username="lost")


def fail_in_a_block():
    with transaction.atomic():
        User.objects.create(username="lost")
    with transaction.atomic(savepoint=False):
        raise RuntimeError


@pytest.mark.parametrize("fail", [fail_at_once, fail_in_a_query, fail_in_a_block])
def test_a_failing_receiver_loses_its_own_work_and_nobody_elses(transactional_db, fail):
    signal, committed = IsolatedSignal(), []

    def receiver(name):
        def receive(**kwargs):
            transaction.on_commit(lambda: committed.append(name))
            fail() if name == "failing" else User.objects.create(username=name)

        return receive

    for name in ("before", "failing", "after"):
        signal.connect(receiver(name), weak=False)

    with transaction.atomic():
        User.objects.create(username="sender")
        signal.announce(None)

    assert set(User.objects.values_list("username", flat=True)) == {"sender", "before", "after"}
    assert committed == ["before", "after"]
