"""The spending caps: their form, and where each subject stands."""

from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.auth.models import User
from django.core.paginator import Paginator
from django.db.models import OuterRef, QuerySet, Subquery, Sum
from django.http import HttpRequest, HttpResponse
from django.utils import timezone

from jobs.console import display
from jobs.costs.caps import period_of
from jobs.costs.models import CapScope, SpendingCap
from jobs.costs.standings import names_of, recent_refusals, standings_of
from jobs.costs.subjects import thread_id_in
from jobs.graphs.registry import graph_names
from jobs.search.terms import METADATA

ROWS_PER_PAGE = 50


class CapForm(forms.ModelForm[SpendingCap]):
    """Refuses a cap that could never match a job."""

    class Meta:
        widgets = {"user": forms.HiddenInput}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.user:
            self.initial["subject"] = self.instance.only_for

    def clean_metadata_key(self) -> str:
        """Filters and reports write the key `tenant` as `metadata.tenant`."""
        key: str = self.cleaned_data["metadata_key"]
        return key if key == self.instance.metadata_key else key.removeprefix(METADATA)

    def clean(self) -> dict[str, Any]:
        data = self.cleaned_data
        scope, subject, data["user"] = data.get("scope"), data.get("subject", ""), None
        if problem := _why_nobody(scope, subject):
            self.add_error("subject", problem)
        elif subject and scope == CapScope.USER:
            data["user"], data["subject"] = User.objects.get(username=subject), ""
        elif subject and scope == CapScope.THREAD:
            data["subject"] = thread_id_in(subject)
        return super().clean() or data


@admin.register(SpendingCap)
class SpendingCapAdmin(admin.ModelAdmin[SpendingCap]):
    form = CapForm
    list_display = ("__str__", "scope", "period", "state")
    list_filter = ("scope", "period")
    search_fields = ("subject", "user__username", "metadata_key")

    def get_queryset(self, request: HttpRequest) -> QuerySet[SpendingCap]:
        own = recent_refusals().filter(cap=OuterRef("pk")).values("cap")
        caps = super().get_queryset(request).select_related("user")
        return caps.annotate(refused=Subquery(own.annotate(jobs=Sum("count")).values("jobs")))

    @admin.display(description="since yesterday", ordering="refused")
    def state(self, cap: Any) -> str | None:
        if _why_nobody(cap.scope, cap.subject):
            return display.badge("unmatched", f"No such {cap.noun}", "warn")
        return cap.refused and display.badge("refused", f"{cap.refused:,} refused", "bad")

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> HttpResponse:
        # A form that was refused has left its values on the cap.
        if (cap := context["original"]) and not context["errors"]:
            now = timezone.now()
            page = Paginator(standings_of(cap, now), ROWS_PER_PAGE).get_page(
                request.GET.get("page")
            )
            names = names_of(cap, {row.digest for row in page}, now)
            context |= {
                "page": page,
                "rows": [(names.get(row.digest), row) for row in page],
                "resets_at": period_of(cap, now)[1],
                "problem": _why_nobody(cap.scope, cap.subject),
            }
        return super().render_change_form(request, context, *args, **kwargs)

    def save_model(self, request: HttpRequest, obj: SpendingCap, form: Any, change: bool) -> None:
        super().save_model(request, obj, form, change)
        if {"scope", "metadata_key", "subject"} & set(form.changed_data):
            obj.refusals.all().delete()  # They were of other subjects.


def _why_nobody(scope: str | None, subject: str) -> str:
    if not subject:
        return ""
    if scope == CapScope.USER and not User.objects.filter(username=subject).exists():
        return "There is no user of this name."
    if scope == CapScope.GRAPH and subject not in graph_names():
        return f"There is no graph of this name. Served: {', '.join(graph_names())}."
    if scope == CapScope.THREAD and not thread_id_in(subject):
        return "This is no thread's id. Copy the whole id from the page of one of its jobs."
    return ""
