"""What reviewers may see of each other's work while an item waits for independent reviews."""

from django.db.models import Q, QuerySet

from jobs.models import Job, ReviewStatus
from jobs.review.models import OPEN, IndependentReview, ReviewItem, SpanNote
from jobs.services.permissions import AnyUser, is_admin
from jobs.services.replays import turn_of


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
    if not (job.thread_id or job.review_status == ReviewStatus.PENDING):
        return notes
    # A turn's item is on its latest run, and is about the steps of its earlier runs too.
    near = Q(job__thread=job.thread_id) if job.thread_id else Q(job=job)
    items = ReviewItem.objects.filter(OPEN, near, reviews_wanted__gt=1)
    is_hidden = any(is_blind(user, item) and job in turn_of(item.job) for item in items)
    return notes.filter(user=user.pk) if is_hidden else notes
