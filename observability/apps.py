from django.apps import AppConfig


class ObservabilityConfig(AppConfig):
    name = "observability"

    def ready(self) -> None:
        from jobs.signals import job_finishing
        from observability.summaries import summarise_finishing_job

        job_finishing.connect(summarise_finishing_job)
