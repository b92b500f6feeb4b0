from django.apps import AppConfig


class AlertsConfig(AppConfig):
    name = "observability.alerts"
    verbose_name = "Alerts"

    def ready(self) -> None:
        from observability.alerts.channels import email, pagerduty, slack  # noqa: F401
