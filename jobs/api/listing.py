"""Filters and pages of lists. No list counts its rows."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

from django.core.exceptions import ValidationError
from django.db import DataError
from django.db.models import Q
from django.http import HttpResponseBase
from django_filters.rest_framework import DjangoFilterBackend
from drf_spectacular.openapi import AutoSchema
from drf_spectacular.utils import OpenApiParameter
from rest_framework.exceptions import NotFound
from rest_framework.generics import ListAPIView
from rest_framework.pagination import CursorPagination
from rest_framework.request import Request
from rest_framework.response import Response

from jobs.errors import InvalidInput
from jobs.http import MOST_NAMED, ignored_header
from jobs.lib.text import clip_text
from jobs.long_replies import long_json
from jobs.models.large_values import each_remaining, sparingly
from jobs.models.waiting import mark_waiting
from jobs.search.filters import INDEXED, Filters, JobFilter, is_applied
from jobs.search.matches import Matches

AnyResponse = TypeVar("AnyResponse", bound=HttpResponseBase)


class NewestFirst(CursorPagination):
    ordering: Any = ("-created_at", "-pk")
    page_size = 50
    page_size_query_param = "limit"
    max_page_size = 200
    # Selected relations whose JSON is shown too.
    related: tuple[str, ...] = ()

    def paginate_queryset(self, queryset: Any, request: Request, view: Any = None) -> Any:
        try:
            if isinstance(queryset, Matches):
                queryset = self._enough_of(queryset, request)
            queryset = sparingly(queryset, self.get_page_size(request) or 1, *self.related)
            return super().paginate_queryset(queryset, request, view)
        except (NotFound, ValidationError, ValueError, DataError) as error:
            raise InvalidInput("This is not a cursor from `next`.", field="cursor") from error

    def _enough_of(self, matches: Matches, request: Request) -> Any:
        offset, reverse, position = self.decode_cursor(request) or (0, False, None)
        if reverse:
            return matches.all()
        if position:
            matches = matches.filter(Q(created_at__lt=position))
        return matches.newest(offset + (self.get_page_size(request) or 0) + 1)

    def reply(
        self, request: Request, rows: Iterable[Any], as_json: Callable[[Any], Any], **more: Any
    ) -> HttpResponseBase:
        def shown(row: Any) -> Any:
            result = as_json(row)
            # DRF gives null for a value that it cannot read because its row has been erased.
            for each in (row, *(getattr(row, name) for name in self.related)):
                if each.get_deferred_fields():
                    each.refresh_from_db(fields=["id"])
            return result

        results = each_remaining(shown, rows)
        return long_json(request, {"results": results, "next": self.get_next_link(), **more})

    def get_paginated_response_schema(self, schema: Any) -> dict[str, Any]:
        next_page = {"type": "string", "format": "uri", "nullable": True}
        return {
            "type": "object",
            "required": ["results", "next"],
            "properties": {"results": schema, "next": next_page},
        }


class FilteredSchema(AutoSchema):
    def get_override_parameters(self) -> list[Any]:
        names = INDEXED | {"metadata.KEY": "Any key's value."} if self.method == "GET" else {}
        return [OpenApiParameter(name, description=means) for name, means in names.items()]


class JobListing(ListAPIView):
    schema = FilteredSchema()
    pagination_class = NewestFirst
    # For the schema: `Filters` applies them.
    filter_backends = [DjangoFilterBackend]
    filterset_class = JobFilter

    def list(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        selection = Filters(request.query_params, request.user).select(self.get_queryset())
        jobs: list[Any] = list(self.paginate_queryset(selection.matches) or ())  # type: ignore[arg-type]
        mark_waiting(jobs)
        serializer, excerpts = self.get_serializer(), selection.excerpts(jobs)

        def as_json(job: Any) -> Any:
            result, pieces = serializer.to_representation(job), excerpts.get(job.pk, ())
            if selection.words:
                result["excerpt"] = [{"text": text, "matches": matches} for text, matches in pieces]
            return result

        notes = {
            "incomplete": not selection.is_complete,
            "limited": selection.is_limited,
            "ignored": _ignored(request, "limit", "cursor"),
        }
        response = cast(NewestFirst, self.paginator).reply(
            request,
            jobs,
            as_json,
            **{name: note for name, note in notes.items() if note},
        )
        return name_ignored(response, request, "limit", "cursor")


def name_ignored(response: AnyResponse, request: Request, *known: str) -> AnyResponse:
    """Old clients may send anything, so what is no filter is named and not refused."""
    ignored = _ignored(request, *known)
    if ignored and isinstance(response, Response):
        response.data["ignored"] = ignored
    for header, names in ignored_header(ignored).items():
        response[header] = names
    return response


def _ignored(request: Request, *known: str) -> list[str]:
    names = sorted(
        name
        for name, values in request.query_params.lists()
        if name not in known and not all(is_applied(name, value) for value in values)
    )
    return [clip_text(name, 100) for name in names[:MOST_NAMED]]
