from django.apps import AppConfig


class ReviewConfig(AppConfig):
    name = "jobs.review"

    def ready(self) -> None:
        from jobs.review.intake import review_if_doubtful
        from jobs.review.rules import review_by_rule
        from jobs.signals import job_finished

        job_finished.connect(review_if_doubtful)
        job_finished.connect(review_by_rule)
