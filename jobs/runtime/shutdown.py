"""Whether this process is on its way out, and the threads that it can no longer get rid of."""

import threading
import time

from django.conf import settings


class Shutdown:
    def __init__(self) -> None:
        self._requested_at: float | None = None
        self._hung_threads: list[threading.Thread] = []
        self._hung_tasks = 0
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

    def note_hung(self, thread: threading.Thread | None) -> None:
        """A step was given up on. None is an async graph's, whose threads cannot be watched."""
        if thread is None:
            self._hung_tasks += 1
        else:
            self._hung_threads.append(thread)

    def note_blocked_loop(self) -> None:
        """No async graph can run here again, which is as bad as any number of hung steps."""
        self._hung_tasks += settings.AGENTOPS_HUNG_STEP_LIMIT

    @property
    def hung_steps(self) -> int:
        return self._hung_tasks + sum(thread.is_alive() for thread in self._hung_threads)


shutdown = Shutdown()
