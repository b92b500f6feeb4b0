from django.apps import AppConfig


class CodeConfig(AppConfig):
    name = "jobs.triage.code"
    label = "repositories"
    verbose_name = "Code"
