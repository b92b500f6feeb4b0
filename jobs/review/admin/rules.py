from typing import Any

from django.contrib import admin, messages
from django.forms import modelform_factory
from django.http import HttpRequest, HttpResponse
from django.template.response import TemplateResponse
from django.urls import URLPattern

from jobs.console.access import ReviewersAdmin, reviewer_path
from jobs.console.graph_form import GraphModelForm
from jobs.http import caller_of
from jobs.review.models import ReviewRule
from jobs.review.rule_changes import may_change, save_rule, try_on_last_week
from jobs.review.rule_tools import tool_warning
from jobs.services.permissions import is_reviewer

CONDITIONS = ("graph", "tag", "tool", "min_cost_usd", "below_confidence", "below_score", "percent")
HOLDING_MEANS = (
    "Whether a rule matches is known only when a turn ends. So once a graph has a holding rule, "
    "none of its answers streams: each is sent when it is finished, or after its review. A hold "
    "cannot undo what a tool did, a write to the store, or a cron. The graph's child runs stay "
    "hidden from the user, and it cannot send input to a thread that the user can read."
)


class RuleForm(GraphModelForm):
    """A field of the hold that is left empty has its default."""

    OPTIONAL = ("hold_minutes", "at_deadline", "message")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name in self.fields.keys() & self.OPTIONAL:
            self.fields[name].required = False

    def clean(self) -> dict[str, Any]:
        for name in self.OPTIONAL:
            if self.cleaned_data.get(name) in (None, "") and name not in self.errors:
                self.cleaned_data[name] = getattr(ReviewRule(), name)
        return self.cleaned_data


@admin.register(ReviewRule)
class ReviewRuleAdmin(ReviewersAdmin):
    form = RuleForm
    list_display = (
        *("name", "graph", "tag", "tool", "min_cost_usd", "below_confidence", "percent"),
        *("reviews", "hold", "is_active", "owner"),
    )
    list_select_related = ("owner",)
    fieldsets = (
        (None, {"fields": ("name", "is_active", "reviews")}),
        ("Which jobs", {"fields": CONDITIONS}),
        (
            "Holding",
            {
                "description": HOLDING_MEANS,
                "fields": ("hold", "hold_minutes", "at_deadline", "message", "reviewers_approve"),
            },
        ),
    )

    def has_add_permission(self, request: HttpRequest) -> bool:
        return is_reviewer(request.user)

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return may_change(request.user, obj or ReviewRule())

    has_delete_permission = has_change_permission

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        save_rule(caller=caller_of(request), rule=obj)
        if warning := tool_warning(obj):
            messages.warning(request, warning)

    def get_urls(self) -> list[URLPattern]:
        return [reviewer_path("trial/", trial, "review_rule_trial"), *super().get_urls()]


def trial(request: HttpRequest) -> HttpResponse:
    """What the conditions in the form, as it is filled in now, would have matched."""
    form = modelform_factory(ReviewRule, fields=(*CONDITIONS, "hold"))(request.GET)
    context = {"rule": form.instance, "trial": form.is_valid() and try_on_last_week(form.instance)}
    return TemplateResponse(request, "admin/review/reviewrule/trial.html", context)
