"""The judge and custom scorers."""

from decimal import Decimal

from agentops_site.settings.base import env

AGENTOPS_JUDGE_MODEL = env.str("AGENTOPS_JUDGE_MODEL", default="")
AGENTOPS_JUDGE_DAILY_USD = env.at_least(0, "AGENTOPS_JUDGE_DAILY_USD", default=Decimal(5))
AGENTOPS_JUDGE_DAILY_SAMPLE = env.at_least(0, "AGENTOPS_JUDGE_DAILY_SAMPLE", default=10)
AGENTOPS_JUDGE_PERCENT = env.between(0, 100, "AGENTOPS_JUDGE_PERCENT", default=0.0)
AGENTOPS_JUDGE_REVIEW_BELOW = env.float("AGENTOPS_JUDGE_REVIEW_BELOW", default=3)
AGENTOPS_JUDGE_RUBRICS = env.json("AGENTOPS_JUDGE_RUBRICS", default={})
AGENTOPS_SCORERS = env.names("AGENTOPS_SCORERS")
AGENTOPS_JUDGE_THREAD_PERCENT = env.between(0, 100, "AGENTOPS_JUDGE_THREAD_PERCENT", default=0.0)
AGENTOPS_JUDGE_QUIET_MINUTES = env.at_least(0, "AGENTOPS_JUDGE_QUIET_MINUTES", default=30)
