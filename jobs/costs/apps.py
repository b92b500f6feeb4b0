from django.apps import AppConfig
from django.db.models.signals import pre_delete


class CostsConfig(AppConfig):
    name = "jobs.costs"

    def ready(self) -> None:
        from jobs.costs.cap_refusals import forget_subjects_of
        from jobs.costs.caps import count_stop
        from jobs.costs.tallies import keep_deleted_job
        from jobs.signals import job_erasing, job_finished

        pre_delete.connect(keep_deleted_job, sender="jobs.Job")
        job_finished.connect(count_stop)
        job_erasing.connect(forget_subjects_of)
