"""Whether this process is on its way out, and the threads that it can no longer get rid of."""

import threading
import time
from dataclasses import dataclass, field

from django.conf import settings

from jobs.models import Job
from jobs.runtime.loop_watch import loop_watch


@dataclass(frozen=True)
class Leftover:
    """A step that was given up on, at its job's time limit or before."""

    job: Job
    # Its threads and tasks, each of which leaves this set when it ends.
    unfinished: set[object]
    limit_at: float
    left_at: float = field(default_factory=time.monotonic)

    @property
    def weight(self) -> int:
        """How many hung steps it counts as: none until it has had a drain's time to end."""
        a_drain_ago = time.monotonic() - settings.AGENTOPS_DRAIN_SECONDS
        if not self.unfinished or self.left_at > a_drain_ago:
            return 0
        if loop_watch.blocker is self.job:  # No async graph can run here again.
            return int(settings.AGENTOPS_HUNG_STEP_LIMIT)
        return int(self.limit_at < a_drain_ago)


class Shutdown:
    def __init__(self) -> None:
        self._requested_at: float | None = None
        self._leftovers: list[Leftover] = []
        self._lock = threading.Lock()
        self.wants_restart = False

    @property
    def requested(self) -> bool:
        return self._requested_at is not None

    def overdue(self, grace_seconds: float = 0) -> bool:
        """Whether running steps have had all the time that a drain gives them."""
        if self._requested_at is None:
            return False
        waited = time.monotonic() - self._requested_at
        return bool(waited > settings.AGENTOPS_DRAIN_SECONDS + grace_seconds)

    def request(self, *_signal: object) -> None:
        """Only sets flags, so it can be a signal handler."""
        self.wants_restart = False
        self._requested_at = self._requested_at or time.monotonic()

    def request_restart(self) -> None:
        if not self.requested:
            self.request()
            self.wants_restart = True

    def leave_behind(self, leftover: Leftover) -> None:
        with self._lock:
            self._leftovers.append(leftover)

    @property
    def leftovers(self) -> list[Leftover]:
        """The abandoned steps that still run."""
        with self._lock:
            self._leftovers = [each for each in self._leftovers if each.unfinished]
            return list(self._leftovers)

    @property
    def hung_steps(self) -> int:
        return sum(each.weight for each in self.leftovers)


shutdown = Shutdown()
