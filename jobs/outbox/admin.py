import json
from contextlib import suppress
from functools import cached_property
from typing import Any
from urllib.parse import urlsplit
from uuid import UUID, uuid4

from django import forms
from django.contrib import admin
from django.core.paginator import Paginator
from django.db.models import OuterRef, Q, QuerySet, Subquery, TextField
from django.db.models.functions import Cast
from django.http import HttpRequest
from django.template.defaultfilters import pluralize, truncatechars
from django.utils.html import format_html

from jobs.outbox.channels import registry
from jobs.outbox.models import Lane, Message, Webhook, WebhookEvent
from jobs.outbox.services import send_again
from jobs.outbox.webhooks import WebhookChannel, enqueue_webhook

COUNT_LIMIT = 10_000


class BoundedPaginator(Paginator[Message]):
    object_list: QuerySet[Message]

    @cached_property
    def count(self) -> int:
        return self.object_list.values("pk")[:COUNT_LIMIT].count()


class ChannelFilter(admin.SimpleListFilter):
    """Django's own filter would read the whole table to find the channels."""

    title = parameter_name = "channel"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [(name, name) for name in sorted(registry)]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Message]) -> QuerySet[Message]:
        return queryset.filter(channel=self.value()) if self.value() else queryset


@admin.register(Message)
class MessageAdmin(admin.ModelAdmin[Message]):
    list_display = ("key", "channel", "status", "attempts", "queued_at", "error")
    list_filter = ("status", ChannelFilter)
    search_fields = ("key",)
    search_help_text = "A message's whole key, or a job's id."
    ordering = ("-pk",)
    sortable_by = ()
    paginator = BoundedPaginator
    show_full_result_count = False
    show_facets = admin.ShowFacets.NEVER
    actions = ("send_again",)
    fields = readonly_fields = (
        *("channel", "destination", "key", "thread", "job_id", "status", "attempts"),
        *("last_error", "queued_at", "next_attempt_at", "finished_at", "body"),
    )

    def get_queryset(self, request: HttpRequest) -> QuerySet[Message]:
        return super().get_queryset(request).defer("payload")

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Message], search_term: str
    ) -> tuple[QuerySet[Message], bool]:
        if not (term := search_term.strip()):
            return queryset, False
        matches = Q(key=term)
        with suppress(ValueError):
            matches |= Q(job_id=UUID(term))
        return queryset.filter(matches), False

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Message | None = None) -> bool:
        return False

    def has_resend_permission(self, request: HttpRequest) -> bool:
        return super().has_change_permission(request)

    @admin.display(description="Last error")
    def error(self, message: Message) -> str:
        return truncatechars(message.last_error, 120)

    @admin.display(description="Payload")
    def body(self, message: Message) -> str:
        text = json.dumps(message.payload, indent=2, ensure_ascii=False)
        return format_html("<pre>{}</pre>", text)

    @admin.action(description="Send again", permissions=["resend"])
    def send_again(self, request: HttpRequest, queryset: QuerySet[Message]) -> None:
        count = send_again(messages=queryset)
        self.message_user(request, f"Queued {count} message{pluralize(count)} to be sent again.")


class WebhookForm(forms.ModelForm[Webhook]):
    events = forms.MultipleChoiceField(
        choices=WebhookEvent.choices, widget=forms.CheckboxSelectMultiple, required=False
    )

    class Meta:
        model = Webhook
        fields = ("name", "url", "secret", "events", "is_active")


@admin.register(Webhook)
class WebhookAdmin(admin.ModelAdmin[Webhook]):
    form = WebhookForm
    list_display = ("name", "host", "events", "is_active", "last_error")
    ordering = ("name",)
    actions = ("send_test",)

    def get_queryset(self, request: HttpRequest) -> QuerySet[Webhook]:
        lane = Lane.objects.filter(
            channel=WebhookChannel.name, destination=Cast(OuterRef("pk"), TextField())
        )
        return super().get_queryset(request).annotate(error=Subquery(lane.values("last_error")))

    def has_view_permission(self, request: HttpRequest, obj: Webhook | None = None) -> bool:
        # The page shows the secret.
        return self.has_change_permission(request, obj)

    def host(self, webhook: Webhook) -> str | None:
        return urlsplit(webhook.url).hostname

    def last_error(self, webhook: Any) -> str | None:
        return truncatechars(webhook.error or "", 120)

    @admin.action(description="Send a test message", permissions=["change"])
    def send_test(self, request: HttpRequest, queryset: QuerySet[Webhook]) -> None:
        for webhook in queryset:
            enqueue_webhook(webhook=webhook, event="test", key=f"test:{uuid4()}", data={})
        self.message_user(request, "Queued. The result will show in the outbox's messages.")
