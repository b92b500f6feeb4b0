from django.apps import AppConfig


class ReportsConfig(AppConfig):
    name = "observability.reports"

    def ready(self) -> None:
        from jobs.signals import process_started
        from observability.reports.releases import note_deploy

        process_started.connect(note_deploy, sender="worker")
