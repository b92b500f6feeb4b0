from decimal import Decimal

from .base import AGENTOPS_SCHEDULE, AGENTOPS_URL_MODULES, INSTALLED_APPS, RQ_QUEUES, env

INSTALLED_APPS += ["jobs", "observability"]
AGENTOPS_URL_MODULES += ["jobs.api.urls", "observability.urls"]
RQ_QUEUES |= dict.fromkeys(("backlog", "evals"), RQ_QUEUES["default"])
AGENTOPS_SCHEDULE += [
    {"task": "jobs.services.sweeps.recover_crashed_jobs", "every": 1},
    {"task": "jobs.services.sweeps.redeliver_queued_jobs", "every": 2},
    {"task": "jobs.services.sweeps.expire_questions", "every": 1},
    {"task": "jobs.services.retention.prune", "daily_at": "03:00"},
]

# Graphs and models

AGENTOPS_BUILT_IN_GRAPHS: list[str] = []
AGENTOPS_GRAPHS = env.str("AGENTOPS_GRAPHS", default="")
AGENTOPS_MODEL = env.str("AGENTOPS_MODEL", default="")
AGENTOPS_MODEL_TIMEOUT_SECONDS = env.float("AGENTOPS_MODEL_TIMEOUT_SECONDS", default=120)
AGENTOPS_MODEL_RETRIES = env.int("AGENTOPS_MODEL_RETRIES", default=2)
AGENTOPS_PRICES = env.json("AGENTOPS_PRICES", default={})

# What a job may use

AGENTOPS_MAX_COST_USD = Decimal(env.str("AGENTOPS_MAX_COST_USD", default="0.20"))
AGENTOPS_UNPRICED_TOKEN_LIMIT = env.int("AGENTOPS_UNPRICED_TOKEN_LIMIT", default=500_000)
AGENTOPS_JOB_TIMEOUT_SECONDS = env.int("AGENTOPS_JOB_TIMEOUT_SECONDS", default=1800)
AGENTOPS_STEP_LIMIT = env.int("AGENTOPS_STEP_LIMIT", default=5000)
AGENTOPS_TRACE_CONTENT_CHARS = env.int("AGENTOPS_TRACE_CONTENT_CHARS", default=50_000)
AGENTOPS_REDACT_TRACES = env.bool("AGENTOPS_REDACT_TRACES", default=False)

# Workers

AGENTOPS_LEASE_SECONDS = env.float("AGENTOPS_LEASE_SECONDS", default=12)
AGENTOPS_DRAIN_SECONDS = env.float("AGENTOPS_DRAIN_SECONDS", default=20)
AGENTOPS_HUNG_STEP_LIMIT = env.int("AGENTOPS_HUNG_STEP_LIMIT", default=10)
AGENTOPS_ISOLATED_SLOTS = env.int("AGENTOPS_ISOLATED_SLOTS", default=8)

# Retention

AGENTOPS_KEEP_CONTENTS_DAYS = env.int("AGENTOPS_KEEP_CONTENTS_DAYS", default=14)
AGENTOPS_KEEP_JOBS_DAYS = env.int("AGENTOPS_KEEP_JOBS_DAYS", default=400)
