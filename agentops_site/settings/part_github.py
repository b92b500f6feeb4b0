from django.core.exceptions import ImproperlyConfigured

from .base import AGENTOPS_SCHEDULE, AGENTOPS_URL_MODULES, INSTALLED_APPS, env

INSTALLED_APPS += ["jobs.repositories.github"]
AGENTOPS_URL_MODULES += ["jobs.repositories.github.urls"]
AGENTOPS_SCHEDULE += [{"task": "jobs.repositories.github.intake.start_waiting_issues", "every": 10}]

GITHUB_TOKEN = env.str("GITHUB_TOKEN", default="").strip()
GITHUB_WEBHOOK_SECRET = env.str("GITHUB_WEBHOOK_SECRET", default="")
GITHUB_API_URL = env.str("GITHUB_API_URL", default="https://api.github.com").strip().rstrip("/")
if not GITHUB_API_URL.startswith(("http://", "https://")):
    raise ImproperlyConfigured("GITHUB_API_URL must start with https:// or http://.")
