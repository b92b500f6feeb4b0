from .base import AGENTOPS_SCHEDULE, INSTALLED_APPS, env

# After the apps whose receivers change a finishing job, so that webhooks carry those changes.
INSTALLED_APPS += ["jobs.outbox", "agentops_site.scheduler"]

# One RE2 pattern a line: a comma, the usual separator, is common inside patterns.
AGENTOPS_REDACT_PATTERNS = [
    line for line in env.str("AGENTOPS_REDACT_PATTERNS", default="").splitlines() if line.strip()
]
AGENTOPS_OUTBOX_KEEP_DAYS = env.int("AGENTOPS_OUTBOX_KEEP_DAYS", default=14)

AGENTOPS_SCHEDULE += [
    {
        "task": "jobs.outbox.senders.start_senders",
        "every": 1,
        "on_stop": "jobs.outbox.senders.stop_senders",
    },
    {"task": "jobs.outbox.services.prune_delivered", "daily_at": "03:30"},
]
