from django.apps import AppConfig


class RepositoriesConfig(AppConfig):
    name = "jobs.repositories"
    verbose_name = "Code"
