from django.apps import AppConfig


class TriageConfig(AppConfig):
    name = "jobs.triage"
