from django.apps import AppConfig


class ReviewConfig(AppConfig):
    name = "jobs.review"

    def ready(self) -> None:
        from jobs.review.intake import review_if_doubtful, take_over_item
        from jobs.review.rules import review_by_rule
        from jobs.review.search import connect_search
        from jobs.signals import job_screening

        # Separate receivers, so that a failure of one does not undo another's flag.
        job_screening.connect(take_over_item)
        job_screening.connect(review_if_doubtful)
        job_screening.connect(review_by_rule)
        connect_search()
