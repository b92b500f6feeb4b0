from django.apps import AppConfig


class JobsConfig(AppConfig):
    name = "jobs"

    def ready(self) -> None:
        import jobs.agent_server.checks
        import jobs.agent_server.webhooks
        import jobs.costs.checks
        import jobs.graphs.checks  # noqa: F401
