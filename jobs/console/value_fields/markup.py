"""Writes a value's parts as HTML. console.js adds rows and changes kinds, from templates."""

import json
from typing import Any

from django.forms.utils import flatatt
from django.utils.html import format_html, format_html_join
from django.utils.safestring import SafeString
from django.utils.text import capfirst

from jobs.console.value_fields.kinds import NAMES, Schema
from jobs.console.value_fields.parts import Editor, Part, Reader, new_label
from jobs.lib.text import clean_text

# A list or an object with more controls than this is folded, unless it is the whole value.
MOST_UNFOLDED = 12
_NAME, _NOTHING = "__name__", SafeString("")
# Its label, its schema, and what it is for: a row of an array or an object, or a kind.
_Blank = tuple[str, Schema, str]
# Its value, its text and its other attributes.
_Option = tuple[str, str, dict[str, Any]]


def markup(part: Part, editor: Editor, *, form: str) -> SafeString:
    """`form` is the id of the form, for controls that stand outside it."""
    writer = _Writer(form)
    is_bare = part.kind["type"] == "object" and not (part.kinds or editor.titled)
    whole = writer.body(part) if is_bare else writer.part(part, is_whole=True)
    templates = []
    # The list grows as it is read: a template can ask for others, or for itself.
    for label, schema, use in writer.blanks:
        blank = Reader(editor, None).blank(_NAME, label, schema, is_kind=use == "kind")
        if use != "kind":
            blank.token, blank.is_removable = "__token__", True
            blank.key = "" if use == "object" else None
        templates.append(writer.body(blank) if use == "kind" else writer.part(blank))
    kept = format_html_join("", "<template>{}</template>", zip(templates))
    # JSON in a string may spell half a character, which no response can encode.
    return SafeString(clean_text(format_html('<div class="parts">{}{}</div>', whole, kept)))


class _Writer:
    def __init__(self, form: str) -> None:
        self._form = form or None
        self.blanks: list[_Blank] = []
        self._numbers: dict[str, int] = {}

    def part(self, part: Part, *, is_whole: bool = False) -> SafeString:
        if part.kind["type"] == "const" and not (part.kinds or part.is_removable):
            return _NOTHING
        label, body = capfirst(part.label) or "No name", self.body(part)
        is_group = part.addable is not None or bool(part.rows)
        title = format_html('<label for="id_{}">{}</label>', part.name, label)
        if is_group or part.kind["type"] in ("kept", "nothing", "null", "const"):
            title = format_html('<span class="name">{}</span>', label)
        if is_group and not is_whole and _size(part) > MOST_UNFOLDED:
            body = format_html(
                '<details class="fold"{}><summary>{} {}</summary>{}</details>',
                flatatt({"open": part.is_edited or not part.name or _NAME in part.name}),
                len(part.rows),
                "items" if part.kind["type"] == "array" else "fields",
                body,
            )
        role = {"role": "group", "aria-label": label} if is_group or part.kinds else {}
        return format_html(
            '<div class="part is-{}"{}><div class="part-head">{}{}{}{}</div>'
            '<div class="part-body">{}</div>{}{}</div>',
            part.kind["type"],
            flatatt(role),
            self._added(part),
            title,
            self._kinds(part),
            self._remove(part),
            body,
            format_html('<p class="errorlist">{}</p>', part.error) if part.error else "",
            format_html('<p class="help">{}</p>', part.help) if part.help else "",
        )

    def body(self, part: Part) -> SafeString:
        shape = part.kind["type"]
        if shape == "kept":
            return format_html('<p class="muted">{}</p>', "Too much to show. It is kept as it is.")
        if shape in ("nothing", "null", "const"):
            return _NOTHING
        if part.rows or part.addable is not None or shape == "object":
            rows = format_html_join("", "{}", zip(map(self.part, part.rows)))
            return format_html('<div class="rows">{}{}</div>', rows, self._add(part))
        own = {"id": f"id_{part.name}", "aria-invalid": "true" if part.error else None}
        attributes = self._control(part.name, part, own | {"aria-label": capfirst(part.label)})
        if part.options:
            options: list[_Option] = [
                (str(index), _word(each), {}) for index, each in enumerate(part.options)
            ]
            return _select(attributes, [("", "–", {}), *options], part.text)
        if shape == "number":
            # Of type number, a browser would send a mistyped one as blank.
            return format_html('<input type="text" value="{}"{}>', part.text, attributes)
        height = min(part.text.count("\n") + len(part.text) // 80 + 1 + (shape == "array"), 14)
        hint = (
            format_html('<p class="help">{}</p>', "One on each line.") if shape == "array" else ""
        )
        return format_html(
            '<textarea rows="{}"{}>\n{}</textarea>{}', height, attributes, part.text, hint
        )

    def _kinds(self, part: Part) -> SafeString:
        if not part.kinds:
            return _NOTHING
        options = [
            (str(index), _kind_name(kind), {"data-blank": self._blank("Value", kind, "kind")})
            for index, kind in enumerate(part.kinds)
        ]
        own = {"data-kind-of": part.name, "aria-label": f"Kind of {part.label}"}
        attributes = self._control(f"{part.name}.kind", part, own)
        return _select(attributes, [("", "Not given", {}), *options], part.choice)

    def _add(self, part: Part) -> SafeString:
        if part.addable is None:
            return _NOTHING
        return format_html(
            '<button type="button" class="button small" data-add-to="{}" data-blank="{}">'
            "{}</button>",
            part.name,
            self._blank(new_label(part), part.addable, part.kind["type"]),
            "Add an item" if part.kind["type"] == "array" else "Add a field",
        )

    def _added(self, part: Part) -> SafeString:
        if not part.token:
            return _NOTHING
        holder = "__holder__" if part.name == _NAME else part.name.rpartition(".")[0]
        token = {"name": f"{holder}.added", "value": part.token, "form": self._form}
        key = {"name": f"{part.name}.key", "value": part.key, "form": self._form}
        named = '<input type="text" aria-label="Name" placeholder="Name"{}>'
        return format_html(
            '<input type="hidden"{}>{}',
            flatatt(token),
            "" if part.key is None else format_html(named, flatatt(key)),
        )

    def _remove(self, part: Part) -> SafeString:
        if not part.is_removable:
            return _NOTHING
        box = {"name": f"{part.name}.removed", "checked": part.is_removed, "form": self._form}
        return format_html(
            '<label class="remove"><input type="checkbox" aria-label="Remove {}"{}>Remove</label>',
            part.label,
            flatatt(box),
        )

    def _control(self, name: str, part: Part, own: dict[str, Any]) -> str:
        return flatatt(
            {"name": name, "form": self._form, "data-as-stored": not part.is_edited} | own
        )

    def _blank(self, label: str, schema: Schema, use: str) -> int:
        """The number of its template."""
        key = json.dumps([label, schema, use])
        if key not in self._numbers:
            self._numbers[key] = len(self.blanks)
            self.blanks.append((label, schema, use))
        return self._numbers[key]


def _select(attributes: str, options: list[_Option], chosen: str) -> SafeString:
    written = format_html_join(
        "",
        '<option value="{}"{}>{}</option>',
        ((key, flatatt(own | {"selected": key == chosen}), text) for key, text, own in options),
    )
    return format_html("<select{}>{}</select>", attributes, written)


def _kind_name(kind: Schema) -> str:
    if kind["type"] == "const":
        return str(kind.get("title") or _word(kind["const"]))
    if kind.get("properties"):
        return str(kind.get("title") or capfirst(", ".join(list(kind["properties"])[:4])))
    return NAMES.get(kind["type"], "One of a set")


def _word(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_word(each)}" for key, each in value.items())
    if isinstance(value, list):
        return ", ".join(map(_word, value))
    return ("Yes" if value else "No") if isinstance(value, bool) else str(value)


def _size(part: Part) -> int:
    return sum(map(_size, part.rows)) or 1
