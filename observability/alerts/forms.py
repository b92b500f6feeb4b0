from typing import Any

from django import forms

from jobs.console.graph_form import GraphModelForm
from observability.alerts.models import ChannelName, Rule


class TrialForm(forms.ModelForm[Rule]):
    """The figures of a rule, which a preview may vary without saving them."""

    class Meta:
        model = Rule
        fields: tuple[str, ...] = ("threshold", "window_minutes", "min_sample")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.threshold is not None:
            self.initial["threshold"] = f"{self.instance.threshold.normalize():f}"


class RuleForm(GraphModelForm, TrialForm):
    channels = forms.MultipleChoiceField(
        choices=ChannelName.choices, widget=forms.CheckboxSelectMultiple, required=False
    )

    class Meta:
        model = Rule
        fields = (
            *("name", "is_active", "kind", "threshold", "graph", "window_minutes", "min_sample"),
            *("severity", "channels", "recipients", "webhooks", "tag"),
        )
        widgets = {"webhooks": forms.CheckboxSelectMultiple}
