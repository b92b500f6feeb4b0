from django.apps import AppConfig


class ReportsConfig(AppConfig):
    name = "observability.reports"

    def ready(self) -> None:
        from jobs.signals import process_started
        from observability.reports.marks import note_deploy
        from observability.reports.totals import connect_receivers

        connect_receivers()
        process_started.connect(note_deploy, sender="worker")
