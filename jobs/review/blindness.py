"""What reviewers may see of each other's work while an item waits for independent reviews."""

from django.db.models import QuerySet

from jobs.models import Job, ReviewStatus
from jobs.review.models import OPEN, IndependentReview, ReviewItem, SpanNote
from jobs.services.permissions import AnyUser, is_admin


def has_reviewed(user: AnyUser, item: ReviewItem) -> bool:
    return item.independent_reviews.filter(reviewer=user.pk).exists()


def is_blind(user: AnyUser, item: ReviewItem) -> bool:
    """An admin who has given a review may settle the item early, and so has to see the others."""
    return bool(item.missing_reviews) and not (is_admin(user) and has_reviewed(user, item))


def reviews_shown_to(user: AnyUser, item: ReviewItem) -> list[IndependentReview]:
    if item.reviews_wanted == 1 or is_blind(user, item):
        return []
    return list(item.independent_reviews.select_related("reviewer"))


def notes_shown_to(user: AnyUser, job: Job) -> QuerySet[SpanNote]:
    notes = job.span_notes.select_related("user")
    is_pending = job.review_status == ReviewStatus.PENDING
    item = job.review_items.filter(OPEN).first() if is_pending else None
    return notes.filter(user=user.pk) if item and is_blind(user, item) else notes
