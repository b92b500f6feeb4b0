from django.apps import AppConfig


class SchedulerConfig(AppConfig):
    name = "agentops_site.scheduler"
