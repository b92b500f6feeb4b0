from .base import AGENTOPS_SCHEDULE, AGENTOPS_URL_MODULES, INSTALLED_APPS, MIDDLEWARE, env

# Before every app that asks, when a job finishes, whether it has entered review.
INSTALLED_APPS.insert(INSTALLED_APPS.index("agentops_site.access") + 1, "jobs.review")
INSTALLED_APPS.append("observability.dashboard")
MIDDLEWARE.append("jobs.admin.security.ContentSecurityPolicyMiddleware")
AGENTOPS_URL_MODULES += ["jobs.review.api.urls", "observability.dashboard.urls"]
AGENTOPS_SCHEDULE.append({"task": "observability.dashboard.rollups.roll_up", "every": 5})

AGENTOPS_REVIEW_CONFIDENCE = env.float("AGENTOPS_REVIEW_CONFIDENCE", default=0.5)
AGENTOPS_REVIEW_HOLD_SECONDS = env.at_least(1, "AGENTOPS_REVIEW_HOLD_SECONDS", default=600)
