from django.apps import AppConfig


class LangSmithConfig(AppConfig):
    name = "observability.langsmith"
    verbose_name = "LangSmith"

    def ready(self) -> None:
        from observability.langsmith import access_log, channel, receivers  # noqa: F401

        access_log.install()
        receivers.connect()
