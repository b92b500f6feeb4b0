from django.apps import AppConfig


class IssuesConfig(AppConfig):
    name = "jobs.repositories.issues"
    verbose_name = "Earlier issues"

    def ready(self) -> None:
        from jobs.repositories.issues.reviews import learn_from_review
        from jobs.review.signals import review_decided

        review_decided.connect(learn_from_review)
