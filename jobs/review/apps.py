from django.apps import AppConfig


class ReviewConfig(AppConfig):
    name = "jobs.review"

    def ready(self) -> None:
        from jobs.review.rules import screen_job
        from jobs.review.search import connect_search
        from jobs.signals import job_screening

        job_screening.connect(screen_job)
        connect_search()
