from .base import AGENTOPS_SCHEDULE, INSTALLED_APPS, env

INSTALLED_APPS.extend(["jobs.repositories", "jobs.repositories.issues"])
AGENTOPS_BUILT_IN_GRAPHS = ["jobs.repositories.graph.TRIAGE"]
AGENTOPS_SCHEDULE.append({"task": "jobs.repositories.tasks.resume_stuck_indexing", "every": 60})

# Not TAVILY_API_KEY, which may be set for another graph: sending errors out must be a choice.
AGENTOPS_TAVILY_API_KEY = env.str("AGENTOPS_TAVILY_API_KEY", default="")
AGENTOPS_TAVILY_URL = env.str("AGENTOPS_TAVILY_URL", default="https://api.tavily.com")
AGENTOPS_SEARXNG_URL = env.str("AGENTOPS_SEARXNG_URL", default="")
