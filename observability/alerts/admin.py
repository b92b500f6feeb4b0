from typing import Any

from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.db.models import Exists, OuterRef, QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.template.defaultfilters import truncatechars
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.utils.html import format_html, format_html_join
from django.views.decorators.http import require_POST

from jobs.console.access import ReadOnlyAdmin
from jobs.console.display import ago, badge
from jobs.console.lists import LargeTableAdmin
from jobs.errors import InvalidInput
from jobs.outbox.models import Message
from observability.alerts.forms import RuleForm, TrialForm
from observability.alerts.models import FIRING, Alert, ChannelName, Rule
from observability.alerts.notices import missing_setting
from observability.alerts.preview import preview_rule
from observability.alerts.services import send_test_message
from observability.alerts.wording import condition

MOST_ROWS_SHOWN = 1000


@admin.register(Rule)
class RuleAdmin(admin.ModelAdmin[Rule]):
    form = RuleForm
    list_display = ("name", "state", "fires_when", "goes_to", "preview")
    actions = ("send_test",)
    fieldsets = (
        (None, {"fields": ("name", "is_active")}),
        ("Condition", {"fields": ("kind", "threshold", "graph", "window_minutes", "min_sample")}),
        ("What it does", {"fields": ("severity", "channels", "recipients", "webhooks", "tag")}),
    )

    def get_queryset(self, request: HttpRequest) -> QuerySet[Rule]:
        firing = Exists(Alert.objects.filter(FIRING, rule=OuterRef("pk")))
        return super().get_queryset(request).annotate(is_firing=firing).prefetch_related("webhooks")

    def get_urls(self) -> list[URLPattern]:
        view = self.admin_site.admin_view
        return [
            path("<int:pk>/preview/", view(self.preview_view), name="alerts_rule_preview"),
            path("<int:pk>/test/", view(require_POST(self.test_view)), name="alerts_rule_test"),
            *super().get_urls(),
        ]

    def state(self, rule: Any) -> str:
        if not rule.is_active:
            return badge("off")
        return badge("firing") if rule.is_firing else badge("ok", "OK")

    def fires_when(self, rule: Rule) -> str:
        return condition(rule)

    def goes_to(self, rule: Rule) -> str:
        badges = [_channel_badge(rule, channel) for channel in rule.channels]
        badges += [badge("webhook", webhook.name) for webhook in rule.webhooks.all()]
        badges += [badge("tag", f"Tags the job “{rule.tag}”")] if rule.tag else []
        return format_html_join(" ", "{}", zip(badges)) or "The history only"

    @admin.display(description="Past week")
    def preview(self, rule: Rule) -> str:
        url = reverse("admin:alerts_rule_preview", args=[rule.pk])
        return format_html('<a href="{}">Preview</a>', url)

    @admin.action(description="Send a test message", permissions=["change"])
    def send_test(self, request: HttpRequest, queryset: QuerySet[Rule]) -> None:
        for rule in queryset:
            self._send_test(request, rule)

    def test_view(self, request: HttpRequest, pk: int) -> HttpResponse:
        if not self.has_change_permission(request):
            raise PermissionDenied
        if alert := self._send_test(request, get_object_or_404(Rule, pk=pk)):
            return redirect("admin:alerts_alert_change", alert.pk)
        return redirect("admin:alerts_rule_change", pk)

    def preview_view(self, request: HttpRequest, pk: int) -> HttpResponse:
        if not self.has_view_permission(request):
            raise PermissionDenied
        rule = get_object_or_404(Rule, pk=pk)
        form = TrialForm(request.GET if "threshold" in request.GET else None, instance=rule)
        is_usable = not form.is_bound or form.is_valid()
        context = {
            **self.admin_site.each_context(request),
            "title": f"Preview of {rule.name}",
            "rule": rule,
            "form": form,
            "condition": condition(rule) if is_usable else "",
            "preview": preview_rule(rule=rule) if is_usable else None,
        }
        return TemplateResponse(request, "admin/alerts/rule/preview.html", context)

    def _send_test(self, request: HttpRequest, rule: Rule) -> Alert | None:
        for channel in rule.channels:
            if setting := missing_setting(channel, rule.recipients):
                messages.warning(request, f"{ChannelName(channel).label} needs {setting}.")
        try:
            alert = send_test_message(rule=rule)
        except InvalidInput as error:
            messages.error(request, error.message)
            return None
        messages.success(request, f"A test of “{rule.name}” is queued. Its page shows how it went.")
        return alert


def _channel_badge(rule: Rule, channel: str) -> str:
    label = ChannelName(channel).label
    if setting := missing_setting(channel, rule.recipients):
        return badge(channel, f"{label}: set {setting}", "warn")
    return badge(channel, label)


class StateFilter(admin.SimpleListFilter):
    title = parameter_name = "state"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [("firing", "Firing"), ("over", "Over")]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Alert]) -> QuerySet[Alert]:
        chosen = {"firing": FIRING, "over": ~FIRING}.get(self.value() or "")
        return queryset.filter(chosen) if chosen else queryset


@admin.register(Alert)
class AlertAdmin(ReadOnlyAdmin, LargeTableAdmin):
    list_display = ("name", "state", "what_happened", "fired", "resolved")
    list_filter = (StateFilter, "rule", "severity")
    fields = ("name",)  # The page is a template of its own.

    def has_delete_permission(self, request: HttpRequest, obj: Alert | None = None) -> bool:
        return False

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> HttpResponse:
        alert = context["original"]
        sent = Message.objects.filter(thread=alert.thread).defer("payload").order_by("-pk")
        context |= {
            "title": alert.name,
            "subtitle": None,
            "state": self.state(alert),
            "hits": alert.hits.order_by("pk")[:MOST_ROWS_SHOWN],
            "hit_count": alert.hits.count(),
            "deliveries": sent[:50],
        }
        return TemplateResponse(request, "admin/alerts/alert/page.html", context)

    def state(self, alert: Alert) -> str:
        if alert.source:
            return badge(alert.source)
        return badge("resolved" if alert.resolved_at else "firing")

    def what_happened(self, alert: Alert) -> str:
        return truncatechars(alert.summary, 160)

    def fired(self, alert: Alert) -> str:
        return ago(alert.fired_at)

    def resolved(self, alert: Alert) -> str:
        return ago(None if alert.source else alert.resolved_at)
