from .base import INSTALLED_APPS

INSTALLED_APPS.append("jobs.repositories")
