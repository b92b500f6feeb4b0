"""The scheduler's side of delivery: a thread for each busy lane, so that none waits for another."""

import logging
import threading
import time
from uuid import uuid4

from django.db import Error as DatabaseError
from django.db import connections

from jobs.outbox import delivery
from jobs.outbox.models import Lane

logger = logging.getLogger(__name__)

STOP_GRACE_SECONDS = 3


class _Sender(threading.Thread):
    def __init__(self, lane: Lane) -> None:
        super().__init__(name=f"outbox {lane}", daemon=True)
        self.lane = lane
        self.lease = uuid4()

    def run(self) -> None:
        try:
            while not _stopping.is_set() and delivery.deliver_next(self.lane, lease=self.lease):
                pass
        except DatabaseError as error:
            logger.warning("Delivery on %s will be tried again: %s", self.lane, error)
        finally:
            connections.close_all()


_senders: dict[int, _Sender] = {}
_stopping = threading.Event()


def start_senders() -> None:
    """Start on each lane that has something due, and return without waiting."""
    for lane in delivery.due_lanes():
        if lane.pk not in _senders or not _senders[lane.pk].is_alive():
            sender = _Sender(lane)
            sender.start()
            _senders[lane.pk] = sender


def stop_senders() -> None:
    """Give sends in flight a moment to end, then leave their lanes to another scheduler."""
    _stopping.set()
    senders = list(_senders.values())
    deadline = time.monotonic() + STOP_GRACE_SECONDS
    for sender in senders:
        sender.join(max(0, deadline - time.monotonic()))
    if abandoned := [sender.lease for sender in senders if sender.is_alive()]:
        delivery.release(abandoned)
