from uuid import uuid4

from jobs.outbox.delivery import deliver_next, due_lanes


def deliver_due():
    """Send all that can be sent now, one lane after another, in the calling thread."""
    for lane in due_lanes():
        while deliver_next(lane, lease=uuid4()):
            pass
