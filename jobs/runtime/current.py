"""The job that the running code belongs to, for logs and traces."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # Logging imports this module before models can be.
    from jobs.models import Job

# The name of the thread on which a job's graph is called.
GRAPH_THREAD = "graph"

# Its `checkpoint_id` and `running_cost_usd` follow the run.
current_job: ContextVar["Job | None"] = ContextVar("job", default=None)


@contextmanager
def working_on(job: "Job") -> Iterator[None]:
    token = current_job.set(job)
    try:
        yield
    finally:
        current_job.reset(token)
