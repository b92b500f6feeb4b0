from django.apps import AppConfig


class IssuesConfig(AppConfig):
    name = "jobs.triage.issues"
    verbose_name = "Earlier issues"

    def ready(self) -> None:
        from jobs.review.signals import review_decided
        from jobs.triage.issues.reviews import learn_from_review

        review_decided.connect(learn_from_review)
