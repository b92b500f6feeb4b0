from uuid import uuid4

import pytest
from django.db import Error
from django.utils import timezone

from jobs.costs.caps import Account, claim_allowance
from jobs.costs.models import SpendingCap
from jobs.lib.db import is_passing, released_connection
from jobs.lib.plain_connections import OwnConnection
from jobs.models import Job
from jobs.services.drafts import open_draft
from jobs.storage.leases import LeaseLost
from tests.support.factories import JobFactory
from tests.support.waiting import wait_until

FROZEN = "SELECT 1 FROM pg_stat_activity WHERE state = 'idle in transaction'"


def claim(job):
    return claim_allowance(job, True, False, takes_part=False)


@pytest.mark.parametrize(
    ("action", "freezes_in", "result"),
    [
        (open_draft, "jobs.services.drafts._open", True),
        (claim, "jobs.costs.caps._room", (1, 1)),
    ],
)
def test_a_frozen_worker_loses_its_locks(
    action, freezes_in, result, transactional_db, settings, monkeypatch
):
    settings.AGENTOPS_LEASE_SECONDS = 0.5
    SpendingCap.objects.create(scope="graph", period="day", limit_usd=1)
    job, observer = JobFactory(status="running", lease=uuid4()), OwnConnection()
    job.has_holding_rule = True

    def freeze(*args, **kwargs):
        wait_until(lambda: not observer.execute(FROZEN, {}), timeout=10)
        observer.close()
        return result

    monkeypatch.setattr(freezes_in, freeze)

    with pytest.raises(Error) as raised, released_connection():
        action(job)

    assert is_passing(raised.value)


def test_a_thawed_worker_cannot_free_the_money_that_its_successor_holds(db):
    SpendingCap.objects.create(scope="graph", period="day", limit_usd=1)
    thawed, other = (
        JobFactory(status="running", lease=uuid4(), started_at=timezone.now(), max_cost_usd=1)
        for _ in range(2)
    )
    Job.objects.filter(pk=thawed.pk).update(lease=uuid4())
    assert claim(Job.objects.get(pk=thawed.pk)).is_set_aside

    with pytest.raises(LeaseLost):
        claim(thawed)

    assert isinstance(claim(other), Account)  # It must wait.
