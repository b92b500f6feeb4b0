from django.apps import AppConfig


class GitHubConfig(AppConfig):
    name = "jobs.triage.github"
    verbose_name = "GitHub"

    def ready(self) -> None:
        from jobs.triage.github import channel, receivers  # noqa: F401
