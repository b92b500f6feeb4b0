import pytest
from django.db.models.functions import Now

from jobs.outbox.models import PENDING, Lane, Message
from tests.support.delivery import deliver_due


@pytest.fixture
def deliver(db):
    """Deliver as if every backoff had passed: the call for "some time later"."""

    def deliver_later():
        Message.objects.filter(PENDING).update(next_attempt_at=Now())
        while True:
            tried = _attempts()
            Lane.objects.update(free_at=Now())
            deliver_due()
            if _attempts() == tried or Lane.objects.filter(failures__gt=0).exists():
                return

    return deliver_later


def _attempts():
    return sum(Message.objects.values_list("attempts", flat=True))
