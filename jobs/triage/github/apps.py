from django.apps import AppConfig


class GitHubConfig(AppConfig):
    name = "jobs.repositories.github"
    verbose_name = "GitHub"

    def ready(self) -> None:
        from jobs.repositories.github import channel, receivers  # noqa: F401
