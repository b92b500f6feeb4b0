"""The parts of every form. A form only reads what was typed: the services judge it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django import forms

from jobs.errors import DomainError, InvalidInput
from jobs.lib.json_input import parse_json
from jobs.lib.text import clean_text


class TextField(forms.CharField):
    def __init__(self, *, rows: int = 3, placeholder: str = "", **options: Any) -> None:
        attributes = {"rows": rows, "placeholder": placeholder}
        super().__init__(widget=forms.Textarea(attributes), **{"required": False, **options})

    def to_python(self, value: Any) -> str:
        # Browsers send every line break as CRLF.
        return clean_text(super().to_python(value) or "").replace("\r\n", "\n")


class JSONField(TextField):
    def __init__(self, *, rows: int = 12, **options: Any) -> None:
        super().__init__(rows=rows, **options)
        self.widget.attrs |= {"class": "mono", "spellcheck": "false"}

    def clean(self, value: Any) -> Any:
        text = super().clean(value)
        try:
            return parse_json(text.encode(), subject="This") if text else None
        except InvalidInput as error:
            raise forms.ValidationError(error.message) from None


def folded(fields: dict[str, forms.Field]) -> dict[str, forms.Field]:
    """Mark these as fields that few people need, which a page folds away."""
    for field in fields.values():
        vars(field)["is_folded"] = True
    return fields


def _was_typed_in(bound: forms.BoundField) -> bool:
    field, initial = bound.field, bound.initial
    if bound.data is None or isinstance(field, forms.BooleanField):
        return False
    if isinstance(field, forms.CharField):
        return TextField().to_python(initial) != TextField().to_python(bound.data)
    if isinstance(field.widget, forms.Select) and initial is None:
        initial = next(iter(field.widget.choices))[0]  # A browser sends the first choice.
    return field.has_changed(initial, bound.data)


class ServiceForm(forms.Form):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.label_suffix = ""

    def arguments(self) -> dict[str, Any]:
        """What a valid form has for its service."""
        return self.cleaned_data

    def edited(self) -> dict[str, Any]:
        """The cleaned values that differ from the initial ones by more than line endings."""
        initial = {
            name: TextField().clean(value) if isinstance(value, str) else value
            for name, value in self.initial.items()
        }
        return {
            name: value
            for name, value in self.cleaned_data.items()
            if value != ("" if initial.get(name) is None else initial[name])
        }

    def was_typed_in(self) -> bool:
        """Whether the data that was sent, valid or not, differs from what the form showed."""
        return any(_was_typed_in(field) for field in self)

    def show_refusal(self, error: DomainError) -> None:
        """Put it beside the field that it names."""
        names = (error.field or "").split(".")
        self.add_error(next(filter(None, map(self.field_for, names)), None), error.message)

    def field_for(self, name: str) -> str | None:
        return name if name in self.fields else None

    @contextmanager
    def showing_refusals(self) -> Iterator[None]:
        try:
            yield
        except DomainError as error:
            self.show_refusal(error)
