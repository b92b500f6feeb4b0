from typing import Any

from django.contrib import admin
from django.http import HttpRequest

from jobs.console.access import ReviewersAdmin
from jobs.console.graph_form import GraphModelForm
from jobs.review.models import ReviewRule
from jobs.services.permissions import is_admin, is_reviewer


@admin.register(ReviewRule)
class ReviewRuleAdmin(ReviewersAdmin):
    """Any reviewer adds rules. Only its owner or an admin changes one."""

    form = GraphModelForm
    list_display = (
        *("name", "graph", "tag", "tool", "min_cost_usd", "percent", "reviews", "is_active"),
        "owner",
    )
    list_select_related = ("owner",)

    def has_add_permission(self, request: HttpRequest) -> bool:
        return is_reviewer(request.user)

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        user = request.user
        return is_admin(user) or (is_reviewer(user) and (obj is None or obj.owner == user))

    has_delete_permission = has_change_permission

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        if not change:
            obj.owner = request.user
        obj.save()
