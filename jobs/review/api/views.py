from typing import Any, cast
from uuid import UUID

import django_filters
from django.db.models import BigIntegerField, Case, F, QuerySet, When
from django_filters.rest_framework import DjangoFilterBackend
from drf_spectacular.utils import extend_schema
from rest_framework import status
from rest_framework.generics import ListAPIView
from rest_framework.permissions import BasePermission
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from jobs.api.listing import NewestFirst
from jobs.api.views import ERRORS, validated, visible_job
from jobs.http import caller_of
from jobs.review import services
from jobs.review.api.serializers import (
    CriterionSerializer,
    DecisionSerializer,
    FeedbackSerializer,
    NewSpanNoteSerializer,
    ReviewSerializer,
    SendToReviewSerializer,
    SpanNoteSerializer,
)
from jobs.review.blindness import notes_shown_to, with_reason
from jobs.review.intake import give_feedback, send_to_review
from jobs.review.models import HOLDING, OPEN, Criterion, Reason, ReviewItem, Verdict
from jobs.review.span_notes import note_span
from jobs.services.permissions import is_reviewer

AN_ITEM: dict[Any, Any] = {200: ReviewSerializer, **ERRORS}


class FeedbackView(APIView):
    @extend_schema(
        summary="Rate a finished job", request=FeedbackSerializer, responses={204: None, **ERRORS}
    )
    def post(self, request: Request, job_id: UUID) -> Response:
        job = visible_job(request, job_id)
        body = validated(FeedbackSerializer, request)
        give_feedback(job_id=job.pk, caller=caller_of(request), **body)
        return Response(status=status.HTTP_204_NO_CONTENT)


class SendToReviewView(APIView):
    @extend_schema(
        summary="Send a finished job to review",
        request=SendToReviewSerializer,
        responses={204: None, **ERRORS},
    )
    def post(self, request: Request, job_id: UUID) -> Response:
        job = visible_job(request, job_id)
        body = validated(SendToReviewSerializer, request)
        send_to_review(job_id=job.pk, caller=caller_of(request), **body)
        return Response(status=status.HTTP_204_NO_CONTENT)


class IsReviewer(BasePermission):
    message = "This takes the role of reviewer or admin."

    def has_permission(self, request: Request, view: APIView) -> bool:
        return is_reviewer(request.user)


class ReviewerView(APIView):
    permission_classes = [IsReviewer]

    def reply(self, item: ReviewItem) -> Response:
        return Response(ReviewSerializer(item, context={"request": self.request}).data)


class OldestFirst(NewestFirst):
    """But for held items, which come before all others."""

    ordering = "id"
    related = ("job",)

    def paginate_queryset(self, queryset: Any, request: Request, view: Any = None) -> Any:
        # Only then, since no index has this order. The others keep their ids, and so their cursors.
        if queryset.filter(HOLDING).exists():
            place = Case(
                When(HOLDING, then=F("id") - 2**62), default="id", output_field=BigIntegerField()
            )
            queryset, self.ordering = queryset.annotate(place=place), "place"
        return super().paginate_queryset(queryset, request, view)


class ReviewFilter(django_filters.FilterSet):
    verdict = django_filters.MultipleChoiceFilter(
        choices=Verdict.choices, distinct=False, help_text="Without it, the open items."
    )
    reason = django_filters.ChoiceFilter(choices=Reason.choices, method="has_reason")
    graph = django_filters.CharFilter("job__graph")
    job = django_filters.UUIDFilter()

    def has_reason(self, items: QuerySet[ReviewItem], name: str, reason: str) -> Any:
        return with_reason(self.request.user, items, reason)

    def filter_queryset(self, queryset: QuerySet[ReviewItem]) -> Any:
        items = queryset if self.form.cleaned_data.get("verdict") else queryset.filter(OPEN)
        return super().filter_queryset(items)


class ReviewListView(ReviewerView, ListAPIView):
    queryset = ReviewItem.objects.select_related("job", "held_by", "reviewer")
    serializer_class = ReviewSerializer
    pagination_class = OldestFirst
    filter_backends = [DjangoFilterBackend]
    filterset_class = ReviewFilter

    @extend_schema(summary="List reviews: held ones, then the oldest", responses=AN_ITEM)
    def get(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        items = self.paginate_queryset(self.filter_queryset(self.get_queryset())) or ()
        as_json = self.get_serializer().to_representation
        return cast(OldestFirst, self.paginator).reply(request, items, as_json)


class ReviewView(ReviewerView):
    @extend_schema(summary="Read a review", responses=AN_ITEM)
    def get(self, request: Request, item_id: int) -> Response:
        return self.reply(ReviewItem.objects.get(pk=item_id))


class NextView(ReviewerView):
    @extend_schema(
        summary="Reserve the next free item", request=None, responses={204: None, **AN_ITEM}
    )
    def post(self, request: Request) -> Response:
        if item := services.reserve_next(caller=caller_of(request)):
            return self.reply(item)
        return Response(status=status.HTTP_204_NO_CONTENT)


class HoldView(ReviewerView):
    """Reserves an item, or skips it and leaves it to others."""

    service: Any = None  # Given in urls.py.

    @extend_schema(request=None, responses=AN_ITEM)
    def post(self, request: Request, item_id: int) -> Response:
        return self.reply(self.service(item_id=item_id, caller=caller_of(request)))


class DecideView(ReviewerView):
    @extend_schema(summary="Give a verdict", request=DecisionSerializer, responses=AN_ITEM)
    def post(self, request: Request, item_id: int) -> Response:
        body = validated(DecisionSerializer, request)
        item = services.decide(item_id=item_id, caller=caller_of(request), **body)
        return self.reply(item)


class SpanNotesView(ReviewerView):
    @extend_schema(
        summary="List the notes on a span", responses={200: SpanNoteSerializer(many=True), **ERRORS}
    )
    def get(self, request: Request, job_id: UUID, span_id: UUID) -> Response:
        notes = notes_shown_to(request.user, visible_job(request, job_id)).filter(span_id=span_id)
        return Response(SpanNoteSerializer(notes, many=True).data)

    @extend_schema(
        summary="Put a note or a score on a span",
        request=NewSpanNoteSerializer,
        responses={204: None, **ERRORS},
    )
    def post(self, request: Request, job_id: UUID, span_id: UUID) -> Response:
        job, body = visible_job(request, job_id), validated(NewSpanNoteSerializer, request)
        note_span(job_id=job.pk, span_id=span_id, caller=caller_of(request), **body)
        return Response(status=status.HTTP_204_NO_CONTENT)


class RubricView(ReviewerView):
    @extend_schema(
        summary="Read the rubric", responses={200: CriterionSerializer(many=True), **ERRORS}
    )
    def get(self, request: Request) -> Response:
        return Response(CriterionSerializer(Criterion.objects.all(), many=True).data)
