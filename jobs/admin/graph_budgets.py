from typing import Any

from django import forms
from django.conf import settings
from django.contrib import admin

from jobs.console.display import usd
from jobs.graphs.registry import graph_names
from jobs.models import GraphBudget


class GraphBudgetForm(forms.ModelForm[GraphBudget]):
    graph = forms.ChoiceField(choices=lambda: [(name, name) for name in graph_names()])

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if field := self.fields.get("default_usd"):
            usual = usd(settings.AGENTOPS_MAX_COST_USD)
            field.help_text = f"{field.help_text} A graph that is not listed gets {usual}."


@admin.register(GraphBudget)
class GraphBudgetAdmin(admin.ModelAdmin[GraphBudget]):
    form = GraphBudgetForm
    list_display = ("graph", "budget", "changed_at")

    @admin.display(description="default budget", ordering="default_usd")
    def budget(self, row: GraphBudget) -> str:
        return usd(row.default_usd)
