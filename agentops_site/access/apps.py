from django.apps import AppConfig
from django.db.models.signals import post_migrate


class AccessConfig(AppConfig):
    name = "agentops_site.access"

    def ready(self) -> None:
        from .roles import grant_reviewer_permissions

        post_migrate.connect(grant_reviewer_permissions)
