"""The scheduler's tasks. `agentops_site.scheduler.tasks` reads them."""

from typing import Any

from agentops_site.settings.langsmith import (
    AGENTOPS_LANGSMITH_COMPARE_AFTER_SECONDS,
    LANGSMITH_TRACING,
)

# A daily task's progress is stored under its function's name. Renaming that needs a migration.
AGENTOPS_SCHEDULE: list[dict[str, Any]] = [
    {"task": "jobs.services.sweeps.recover_crashed_jobs", "every": 0.25, "threads": 4},
    {"task": "jobs.services.sweeps.expire_questions", "every": 1, "threads": 2},
    {"task": "jobs.services.turns.start_due_jobs", "every": 0.5, "threads": 2},
    {"task": "jobs.review.holding.end_overdue_holds", "every": 1, "threads": 2},
    {"task": "jobs.services.holds.forget_events", "every": 10},
    {"task": "evals.drafts.judge_drafts", "every": 0.5, "threads": 8},
    {"task": "jobs.services.crons.fire_due_crons", "every": 1, "threads": 2},
    {"task": "jobs.services.retention.drop_expired", "every": 10},
    {"task": "jobs.no_code.tools.sign_ins.resume_signed_in", "every": 3},
    {"task": "jobs.services.sweeps.redeliver_queued_jobs", "every": 2},
    {
        "task": "jobs.outbox.senders.start_senders",
        "every": 1,
        "on_stop": "jobs.outbox.senders.stop_senders",
    },
    {"task": "jobs.costs.tallies.count_finished_jobs", "every": 5},
    {"task": "jobs.triage.github.intake.start_waiting_issues", "every": 10},
    {"task": "jobs.triage.code.tasks.resume_stuck_indexing", "every": 5},
    {"task": "observability.otlp.assembly.assemble_traces", "every": 1},
    {"task": "jobs.search.indexing.index_jobs", "every": 3},
    {"task": "observability.alerts.checks.check_rules", "every": 5},
    {"task": "evals.live.judge_pending_jobs", "every": 2},
    {"task": "evals.experiments.background.deliver_experiments", "every": 3},
    {"task": "jobs.triage.code.tasks.refresh_cloned_repositories", "daily_at": "01:00"},
    {"task": "evals.daily.judge_recent_jobs", "daily_at": "02:00"},
    {"task": "jobs.services.retention.prune", "daily_at": "03:00"},
    {"task": "jobs.outbox.services.prune_delivered", "daily_at": "03:30"},
    {"task": "observability.alerts.checks.prune_history", "daily_at": "03:40"},
]
# Each returns the calls that `enqueue_task` owes a worker, for when Redis cannot deliver them.
AGENTOPS_OWED_TASKS = [
    "jobs.triage.code.tasks.owed_indexing",
    "evals.experiments.background.owed_experiments",
]
if LANGSMITH_TRACING and AGENTOPS_LANGSMITH_COMPARE_AFTER_SECONDS:
    AGENTOPS_SCHEDULE += [{"task": "observability.langsmith.backfill.compare_due", "every": 10}]
