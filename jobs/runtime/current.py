"""The job that the running code belongs to, for logs and traces."""

from contextvars import ContextVar

from jobs.models import Job

# Its `checkpoint_id` and `running_cost_usd` follow the run.
current_job: ContextVar[Job | None] = ContextVar("job", default=None)
