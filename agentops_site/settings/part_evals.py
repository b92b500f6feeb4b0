from decimal import Decimal

from .base import (
    AGENTOPS_REVIEWER_PERMISSIONS,
    AGENTOPS_SCHEDULE,
    AGENTOPS_URL_MODULES,
    INSTALLED_APPS,
    env,
)

INSTALLED_APPS.append("evals")
AGENTOPS_URL_MODULES.append("evals.urls")
AGENTOPS_REVIEWER_PERMISSIONS += [
    *("evals.view_dataset", "evals.view_example", "evals.add_example", "evals.change_example"),
    *("evals.view_experiment", "evals.view_dailyevalresult"),
    *("evals.view_judgement", "evals.view_calibration"),
]

AGENTOPS_JUDGE_MODEL = env.str("AGENTOPS_JUDGE_MODEL", default="")
AGENTOPS_JUDGE_DAILY_USD = env("AGENTOPS_JUDGE_DAILY_USD", cast=Decimal, default=Decimal(5))
AGENTOPS_JUDGE_DAILY_SAMPLE = env.at_least(0, "AGENTOPS_JUDGE_DAILY_SAMPLE", default=10)
AGENTOPS_JUDGE_PERCENT = env.float("AGENTOPS_JUDGE_PERCENT", default=0)
AGENTOPS_JUDGE_REVIEW_BELOW = env.float("AGENTOPS_JUDGE_REVIEW_BELOW", default=3)
AGENTOPS_JUDGE_RUBRICS = env.json("AGENTOPS_JUDGE_RUBRICS", default={})
AGENTOPS_SCORERS = env.list("AGENTOPS_SCORERS", default=[])

AGENTOPS_SCHEDULE += [
    {"task": "evals.daily.judge_recent_jobs", "daily_at": "02:00"},
    {"task": "evals.live.judge_pending_jobs", "every": 2},
]
