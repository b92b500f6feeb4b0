"""Every error has one shape: {"error": {"code", "message", "field"}}."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from django.core.exceptions import ObjectDoesNotExist
from django.http import Http404
from rest_framework import exceptions, serializers, status
from rest_framework.response import Response
from rest_framework.settings import api_settings
from rest_framework.views import exception_handler

from jobs.errors import Conflict, DomainError, Forbidden, LimitReached, NotFound, Unavailable
from jobs.lib.db import is_outage
from jobs.lib.text import clip_text
from jobs.privacy.redaction import mask_text

AnyResponse = TypeVar("AnyResponse")

RETRY_AFTER_SECONDS = 5
STATUS_OF_CODE = {
    NotFound.code: status.HTTP_404_NOT_FOUND,
    Forbidden.code: status.HTTP_403_FORBIDDEN,
    LimitReached.code: status.HTTP_429_TOO_MANY_REQUESTS,
    Conflict.code: status.HTTP_409_CONFLICT,
    Unavailable.code: status.HTTP_503_SERVICE_UNAVAILABLE,
}


class ErrorDetailSerializer(serializers.Serializer):
    code = serializers.CharField()
    message = serializers.CharField()
    field = serializers.CharField(allow_null=True)


class ErrorSerializer(serializers.Serializer):
    error = ErrorDetailSerializer()


def error_body(code: str, message: str, field: str | None = None) -> dict[str, Any]:
    field = field and clip_text(field, 200)
    return {"error": {"code": code, "message": clip_text(mask_text(message), 2000), "field": field}}


def database_outage(response_class: Callable[..., AnyResponse], message: str) -> AnyResponse:
    return response_class(
        error_body(Unavailable.code, message),
        status=status.HTTP_503_SERVICE_UNAVAILABLE,
        headers={"Retry-After": str(RETRY_AFTER_SECONDS)},
    )


def handle_exception(error: Exception, context: dict[str, Any]) -> Response | None:
    if isinstance(error, DomainError):
        code = STATUS_OF_CODE.get(error.code, status.HTTP_400_BAD_REQUEST)
        return Response(error_body(error.code, error.message, error.field), code)
    if is_outage(error):
        return database_outage(Response, "The database cannot be reached. Try again shortly.")
    if isinstance(error, Http404 | ObjectDoesNotExist):
        error = exceptions.NotFound("There is nothing here, or nothing that you may see.")
    response = exception_handler(error, context)
    if response is None:
        return None
    if isinstance(error, exceptions.ValidationError):
        faults = list(_faults(error.detail, ""))
        message = " ".join(f"{field}: {cause}" if field else cause for field, cause in faults)
        response.data = error_body("invalid", message, faults[0][0] or None)
    else:
        detail = response.data["detail"]
        response.data = error_body(detail.code, detail)
    return response


def _faults(detail: Any, field: str) -> Iterator[tuple[str, str]]:
    if isinstance(detail, dict):
        for name, inner in detail.items():
            path = field if name == api_settings.NON_FIELD_ERRORS_KEY else f"{field}.{name}"
            yield from _faults(inner, path.lstrip("."))
    elif isinstance(detail, list):
        for inner in detail:
            yield from _faults(inner, field)
    else:
        yield field, str(detail)
