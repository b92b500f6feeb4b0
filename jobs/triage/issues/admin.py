from django import forms
from django.contrib import admin
from django.db import models

from jobs.console.access import ReadOnlyAdmin
from jobs.triage.issues.models import EarlierIssue, LabelMapping


class LabelMappingInline(admin.StackedInline[LabelMapping, models.Model]):
    model = LabelMapping
    verbose_name = "labels that mean each kind"
    can_delete = False
    fieldsets = (
        (
            None,
            {
                "fields": ("bug", "feature", "question"),
                "description": "Separate labels with commas. Case, emoji and prefixes such as "
                "type: or kind/ are ignored. A change applies to the issues already imported.",
            },
        ),
    )
    formfield_overrides = {models.TextField: {"widget": forms.TextInput(attrs={"size": 70})}}


@admin.register(EarlierIssue)
class EarlierIssueAdmin(ReadOnlyAdmin):
    """Issues are written by imports and webhooks. Here they can be read and deleted."""

    list_display = ("number", "title", "repository", "kind", "labels")
    list_display_links = ("title",)
    list_filter = ("repository", "kind")
    list_select_related = ("repository",)
    search_fields = ("title", "=number")
    show_full_result_count = False
    fields = ("repository", "number", "title", "url", "labels", "kind", "body", "updated_at")
