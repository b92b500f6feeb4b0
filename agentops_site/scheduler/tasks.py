"""The table of periodic tasks, read from the `AGENTOPS_SCHEDULE` setting."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import time
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string


@dataclass(frozen=True)
class Task:
    """A function without arguments, and when to call it.

    With `every` (seconds) each scheduler calls it, so it must be safe to run twice at once.
    With `daily_at` (UTC) one scheduler does. `on_stop` is called as a scheduler shuts down.
    With several `threads`, a call that is slow puts the next one off by a second at most.
    """

    name: str
    function: Callable[[], object]
    every: float | None = None
    daily_at: time | None = None
    on_stop: Callable[[], object] | None = None
    threads: int = 1

    @property
    def key(self) -> str:
        """Names a daily task's row. It leaves the module out, so that the function may move."""
        return self.name.rpartition(".")[2]


def load_schedule() -> list[Task]:
    tasks: list[Task] = []
    for entry in settings.AGENTOPS_SCHEDULE:
        try:
            task = _task(**entry)
            if task.daily_at and any(each.daily_at and each.key == task.key for each in tasks):
                raise ValueError(f"another daily task's function is also called {task.key}.")
            tasks.append(task)
        except (ImportError, TypeError, ValueError) as error:
            raise ImproperlyConfigured(f"AGENTOPS_SCHEDULE has {entry!r}: {error}") from error
    return tasks


def _task(
    task: str, every: Any = None, daily_at: str = "", on_stop: str = "", threads: int = 1
) -> Task:
    if (every is None) == (not daily_at):
        raise ValueError("give either 'every' or 'daily_at'.")
    if every is not None and not every > 0:
        raise ValueError("'every' must be a positive number of seconds.")
    return Task(
        name=task,
        function=import_string(task),
        every=every,
        daily_at=time.fromisoformat(daily_at) if daily_at else None,
        on_stop=import_string(on_stop) if on_stop else None,
        threads=threads,
    )
