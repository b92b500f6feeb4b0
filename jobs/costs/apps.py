from django.apps import AppConfig
from django.db.models.signals import pre_delete


class CostsConfig(AppConfig):
    name = "jobs.costs"

    def ready(self) -> None:
        from jobs.costs.tallies import keep_deleted_job

        pre_delete.connect(keep_deleted_job, sender="jobs.Job")
