"""The console's pages about jobs, and the parts that its other pages share."""

from jobs.admin import job  # noqa: F401
