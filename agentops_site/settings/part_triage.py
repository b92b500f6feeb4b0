from .base import AGENTOPS_SCHEDULE, INSTALLED_APPS

INSTALLED_APPS.append("jobs.repositories")
AGENTOPS_BUILT_IN_GRAPHS = ["jobs.repositories.graph.TRIAGE"]
AGENTOPS_SCHEDULE.append({"task": "jobs.repositories.tasks.resume_stuck_indexing", "every": 60})
