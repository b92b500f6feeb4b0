"""How a job tells the apps above it what happened."""

import logging
from typing import Any

from django.db import connection, transaction
from django.dispatch import Signal

logger = logging.getLogger(__name__)


class IsolatedSignal(Signal):
    """A signal whose receivers can harm neither the sender nor each other."""

    def announce(self, sender: Any, **named: Any) -> None:
        """Like `send_robust`, which alone would let a failed query spoil the transaction."""
        receivers, _ = self._live_receivers(sender)
        for receiver in receivers:
            try:
                if connection.in_atomic_block:
                    with transaction.atomic():
                        receiver(signal=self, sender=sender, **named)
                else:
                    receiver(signal=self, sender=sender, **named)
            except Exception:
                logger.exception("The receiver %r failed.", receiver)


# sender: "api", "worker" or "scheduler". Sent once, just before the process starts its work.
process_started = Signal()

# job, recorder, stack. Sent on the graph's own thread each time a job starts or resumes.
# What a receiver enters on the ExitStack surrounds the run.
run_started = IsolatedSignal()

# job, span. Sent once an ended span is stored, on any thread: receivers make no query.
span_ended = IsolatedSignal()

# job, questions. Sent in the transaction that makes the job wait.
job_waiting = IsolatedSignal()

# job, question. Sent in the transaction that answers, expires or withdraws the question.
question_closed = IsolatedSignal()

# job. Sent in the job's last transaction, which fails if a receiver does. It writes the summary.
job_finishing = Signal()

# job, state (the graph's final state, or an empty dict). Sent next, in the same transaction.
job_finished = IsolatedSignal()

# job. Sent before a job is erased, for apps that hold copies of it. A failure stops the erasure.
job_erasing = Signal()
