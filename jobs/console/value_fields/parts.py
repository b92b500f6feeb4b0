"""A value as a tree of parts, with what a person typed into them.

A control that is missing from the data is untouched, so a page need send only what was edited.
"""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from django.http import QueryDict

from jobs.console.labelled_fields import decoded, is_data
from jobs.console.value_fields.kinds import (
    NAMES,
    Schema,
    best_fit,
    kinds_of,
    listed,
    schema_like,
    type_of,
)
from jobs.lib.json_values import as_mapping
from jobs.lib.text import clean_text

# Past these, parts are kept as they are, so that no value makes a page too large to open.
MOST_PARTS, MOST_ROWS, DEEPEST = 3000, 500, 16
# Stands for a key that a value does not have.
ABSENT: Any = object()


@dataclass
class Part:
    name: str
    label: str
    kind: Schema = field(default_factory=lambda: {"type": "nothing"})
    value: Any = ABSENT
    is_edited: bool = False
    help: str = ""
    error: str = ""
    # Where a person chooses among several, and the choice's index.
    kinds: list[Schema] = field(default_factory=list)
    choice: str = ""
    # What a single control shows. A select shows an index of its options.
    text: str = ""
    options: list[Any] = field(default_factory=list)
    # Of a list or an object. A new row has the schema `addable`.
    rows: list["Part"] = field(default_factory=list)
    addable: Schema | None = None
    # As a row. One that a person added has a token, and in an object the key that they typed.
    is_removable: bool = False
    is_removed: bool = False
    token: str = ""
    key: str | None = None

    @property
    def has_error(self) -> bool:
        return not self.is_removed and (bool(self.error) or any(r.has_error for r in self.rows))


@dataclass(frozen=True)
class Editor:
    label: str
    value: Any = ABSENT
    schema: Any = None
    # Whether an object's fields stand under the label.
    titled: bool = False
    # Whether any of the schema's own keys may be left out, as in an update of a graph's state.
    is_partial: bool = False

    def read(self, name: str, data: Any) -> Part:
        return Reader(self, data).part(name, self.label, self.schema, self.value)


class Reader:
    def __init__(self, editor: Editor, data: Any) -> None:
        self._editor, self._root, self._data = (
            editor,
            as_mapping(editor.schema),
            data or QueryDict(),
        )
        self._room, self._depth = MOST_PARTS, 0

    def part(
        self, name: str, label: str, schema: Any, value: Any, *, is_required: bool = True
    ) -> Part:
        self._room -= 1
        kinds, kind, is_nullable = self._kinds(schema, value, is_required)
        part = Part(name, label, value=value, kinds=kinds)
        part.help = str(as_mapping(schema).get("description") or "")
        if kinds:
            first = str(kinds.index(kind)) if kind else ""
            part.choice = self._data.get(f"{name}.kind", first)
            kind = {str(index): each for index, each in enumerate(kinds)}.get(part.choice)
            if part.choice != first:
                part.value, part.is_edited = ABSENT, True
        if kind:
            has_value = part.value not in (None, ABSENT)
            is_wanted = (part.is_edited or has_value) if kinds else self._depth == 0
            self.fill(part, kind)
            if part.value is ABSENT and (is_wanted or (has_value and is_required)):
                part.value = None if is_nullable and not kinds else _empty(part.kind)
                if part.value is None and has_value and not is_nullable:
                    part.error = "This needs a value."
        return part

    def _kinds(
        self, schema: Any, value: Any, is_required: bool
    ) -> tuple[list[Schema], Schema | None, bool]:
        """Those to choose among, if there is a choice; the one to show; and if null is allowed."""
        kinds, is_blank = kinds_of(schema, self._root), value in (None, ABSENT)
        kinds = kinds or [{"type": name} for name in (NAMES if is_blank else [type_of(value)])]
        kinds.sort(key=lambda kind: kind["type"] != "string")
        kind = None if value is ABSENT else best_fit(kinds, value, self._root)
        if value is not ABSENT and kind is None:
            kinds.append(kind := {"type": type_of(value)})
        filled = [each for each in kinds if each["type"] != "null"]
        is_nullable = len(filled) < len(kinds)
        # An object's fields appear once it is asked for, which ends a schema that holds itself.
        is_on_request = is_nullable or (value is ABSENT and not is_required)
        if len(filled) == 1 and not (filled[0].get("properties") and is_on_request):
            return [], filled[0], is_nullable
        if value is ABSENT and kinds[0]["type"] == "string":
            kind = kinds[0]
        return kinds, kind, is_nullable

    def fill(self, part: Part, kind: Schema) -> None:
        """Give the part its controls or rows, and the value that they hold."""
        part.kind, shape, original = kind, kind["type"], part.value
        part.help = part.help or str(kind.get("description") or "") * (shape != "object")
        shown = kind.get("default") if original is ABSENT else original
        if isinstance(original, str) and shape == "string" and is_data(original):
            # JSON in a string, as in a structured reply, is edited by its fields too.
            part.value = decoded(original)
            self.fill(part, {"type": type_of(part.value)})
            part.value = json.dumps(part.value, ensure_ascii=False) if part.is_edited else original
        elif shape in ("const", "null"):
            part.value = kind.get("const")
        elif shape not in ("array", "object") or self._are_lines(kind, shown):
            self._control(part, shown)
        elif self._depth >= DEEPEST or (self._room < 0 and original not in (None, ABSENT)):
            part.kind = {"type": "kept"}
        else:
            self._depth += 1
            value = self._list(part, listed(shown)) if shape == "array" else self._object(part)
            self._depth -= 1
            part.is_edited |= any(row.is_edited or row.is_removed for row in part.rows)
            if part.is_edited or original is ABSENT:
                part.value = value if value or original not in (None, ABSENT) else original

    def _are_lines(self, kind: Schema, shown: Any) -> bool:
        if kind["type"] != "array":
            return False
        items = [each["type"] for each in kinds_of(kind.get("items"), self._root)]
        return (items == ["string"] or (bool(shown) and not items)) and all(
            isinstance(each, str) and each.splitlines() == [each.strip()] and each[0] not in "{["
            for each in listed(shown)
        )

    def _control(self, part: Part, shown: Any) -> None:
        shape = part.kind["type"]
        part.options = [True, False] if shape == "boolean" else listed(part.kind.get("enum"))
        if best_fit([part.kind], shown, self._root) is None:
            first = ""
        elif part.options:
            first = str(part.options.index(shown))
        else:
            first = "\n".join(map(str, shown)) if shape == "array" else str(shown)
        part.text = self._data.get(part.name, first)
        # A text that has space around it, such as code, keeps what is typed there.
        tidy = _with_one_line_end if shape == "string" and first != first.strip() else _tidy
        text = tidy(part.text)
        if text == tidy(first):
            part.value = shown if part.value is ABSENT and first else part.value
            return
        part.is_edited = True
        if not text:
            is_kept = isinstance(part.value, str | list) and not part.options
            part.value = _empty(part.kind) if is_kept else ABSENT
        elif part.options:
            part.value = {str(i): each for i, each in enumerate(part.options)}.get(text, ABSENT)
        elif shape == "number":
            part.value = _number(text)
            part.error = "Enter a number, such as 39.90." if part.value is None else ""
        elif shape == "array":
            part.value = [line.strip() for line in text.split("\n") if line.strip()]
        else:
            is_windows = first.count("\r\n") == first.count("\n") > 0
            part.value = text.replace("\n", "\r\n") if is_windows else text

    def _list(self, part: Part, items: list[Any]) -> list[Any]:
        schema, fixed = part.kind.get("items"), listed(part.kind.get("prefixItems"))
        values = [*items, *[ABSENT] * (len(fixed) - len(items))]
        for index in _shown(part, len(values)):
            own = fixed[index] if index < len(fixed) else schema
            label = f"{as_mapping(own).get('title') or part.label} {index + 1}"
            row = self._row(part, index, label, own, values[index])
            self._let_remove(row, index >= len(fixed))
            values[index] = ABSENT if row.is_removed else row.value
        if part.kind.get("maxItems") != len(fixed):
            part.addable = as_mapping(schema) or schema_like(items[-1] if items else None)
        values += [row.value for row in self._added(part) if not row.is_removed]
        return [value for value in values if value is not ABSENT]

    def _object(self, part: Part) -> dict[str, Any]:
        properties, given = as_mapping(part.kind.get("properties")), as_mapping(part.value)
        required, is_new = listed(part.kind.get("required")), not isinstance(part.value, dict)
        # PostgreSQL does not keep the order of a stored schema's properties, only of its lists.
        keys = [*dict.fromkeys([*(k for k in required if isinstance(k, str)), *properties, *given])]
        if self._editor.is_partial and self._depth == 1:
            keys, required = [key for key in keys if key in properties or key in given], []
        others = part.kind.get("additionalProperties", not properties)
        found, empties = dict(given), {}
        for index in _shown(part, len(keys)):
            if self._depth == 1:  # One huge field must not take the room of all that follow it.
                self._room = max(self._room, MOST_PARTS // len(keys))
            key, is_free = keys[index], keys[index] not in (*properties, *required)
            row = self._row(
                part,
                index,
                key.replace("_", " "),
                properties.get(key, others),
                given.get(key, ABSENT),
                is_required=is_free or key in required,
            )
            self._let_remove(row, is_free)
            if row.is_removed or row.value is ABSENT:
                found.pop(key, None)
                # Leaving a required list blank is the only way to give an empty one.
                if key in required and row.kind["type"] in ("array", "object"):
                    empties[key] = _empty(row.kind)
            elif row.is_edited or is_new:
                found[key] = row.value
        part.addable = as_mapping(others) if others is not False else None
        for row in self._added(part):
            row.key = _tidy(self._data.get(f"{row.name}.key", ""))
            if row.is_removed or (not row.key and row.value is ABSENT):
                continue
            if not row.key or row.key in found:
                row.error = "Give it a name that no other field has."
            found[row.key] = _empty(row.kind) if row.value is ABSENT else row.value
        return found | empties if found or part.is_edited or self._depth == 1 else {}

    def _row(self, part: Part, place: int | str, *about: Any, is_required: bool = True) -> Part:
        part.rows.append(self.part(f"{part.name}.{place}", *about, is_required=is_required))
        return part.rows[-1]

    def _let_remove(self, row: Part, is_removable: bool) -> None:
        row.is_removable = is_removable
        row.is_removed = is_removable and f"{row.name}.removed" in self._data

    def _added(self, part: Part) -> list[Part]:
        tokens = self._data.getlist(f"{part.name}.added") if part.addable is not None else ()
        rows = []
        for token in dict.fromkeys(each for each in tokens if re.fullmatch("n[0-9]{1,20}", each)):
            rows.append(self._row(part, token, new_label(part), part.addable, ABSENT))
            rows[-1].token, rows[-1].is_edited = token, True
            self._let_remove(rows[-1], True)
        return rows

    def blank(self, name: str, label: str, schema: Schema, *, is_kind: bool) -> Part:
        """What a page puts in when a row is added, or a kind is chosen."""
        self._depth = 1
        if not is_kind:
            return self.part(name, label, schema, ABSENT)
        self.fill(part := Part(name, label), schema)
        return part


def new_label(holder: Part) -> str:
    return "New item" if holder.kind["type"] == "array" else "Value"


def _shown(part: Part, count: int) -> Iterator[int]:
    """The indexes that get a row. In place of the others, the part gets a note."""
    half = MOST_ROWS // 2
    yield from range(count if count <= MOST_ROWS else half)
    if count > MOST_ROWS:
        part.rows.append(Part("", f"{count - MOST_ROWS:,} more", {"type": "kept"}))
        yield from range(count - half, count)


def _tidy(text: str) -> str:
    return _with_one_line_end(text).strip()


def _with_one_line_end(text: str) -> str:
    """A browser sends every kind of line break as the same one."""
    return re.sub(r"\r\n?", "\n", clean_text(text))


def _number(text: str) -> int | float | None:
    try:
        if re.fullmatch(r"[-+]?[0-9]+", text):
            return int(text)
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


def _empty(kind: Schema) -> Any:
    return {"string": "", "array": [], "object": {}}.get(kind["type"])
