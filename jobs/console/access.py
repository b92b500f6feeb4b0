"""Who gets into the console's working pages."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest
from django.urls import URLPattern, path

from jobs.services.permissions import is_reviewer

View = Callable[..., Any]


def reviewers_only(view: View) -> View:
    @wraps(view)
    def guarded(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        if not is_reviewer(request.user):
            raise PermissionDenied
        return view(request, *args, **kwargs)

    return guarded


def reviewer_path(route: str, view: View, name: str) -> URLPattern:
    return path(route, admin.site.admin_view(reviewers_only(view)), name=name)


class ReadOnlyAdmin(admin.ModelAdmin):
    """The product writes these rows, and people only read or delete them."""

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False


class ReviewersAdmin(ReadOnlyAdmin):
    """Reviewers read these rows. Nobody edits them but through a service."""

    def has_module_permission(self, request: HttpRequest) -> bool:
        return is_reviewer(request.user)

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return is_reviewer(request.user)

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False
