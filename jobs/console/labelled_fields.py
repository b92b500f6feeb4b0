"""Shows any JSON as labelled fields and lists, with no brace or quotation mark of its own."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from django.utils.html import format_html, format_html_join
from django.utils.safestring import SafeString

from jobs.console.display import LONGEST_SHOWN
from jobs.lib.text import cut_middle

T = TypeVar("T")

MOST_ITEMS = 40
MOST_VALUES = 1000
DEEPEST = 8
_SHORTEST_CUT = 300


def labelled_fields(value: Any) -> SafeString:
    return format_html('<div class="value">{}</div>', _Writer().write(value, 0))


class _Writer:
    """Keeps count, so that no value makes a page too large to open."""

    def __init__(self) -> None:
        self.values_left, self.characters_left = MOST_VALUES, LONGEST_SHOWN

    def write(self, value: Any, depth: int) -> SafeString:
        self.values_left -= 1
        value = decoded(value)
        if value is None or value in ("", [], {}):
            return _note("none" if value is None else "empty")
        if not isinstance(value, dict | list):
            return self._text(value)
        if self.values_left < 0 or depth == DEEPEST:
            return _note(f"{len(value):,} left out")
        if isinstance(value, list):
            items = _each(value, lambda item: self._row("", item, depth), "<li>{}</li>")
            return format_html("<ol>{}</ol>", items)
        pairs = _each(list(value.items()), lambda pair: self._row(*pair, depth), "<div>{}</div>")
        return format_html("<dl>{}</dl>", pairs)

    def _row(self, name: str, value: Any, depth: int) -> SafeString:
        shown = self.write(value, depth + 1)
        return (
            format_html("<dt>{}</dt><dd>{}</dd>", cut_middle(name, 200), shown) if name else shown
        )

    def _text(self, value: object) -> SafeString:
        text = ("yes" if value else "no") if isinstance(value, bool) else str(value)
        text = cut_middle(text, max(self.characters_left // 2, _SHORTEST_CUT))
        self.characters_left -= len(text)
        return format_html('<span class="text">{}</span>', text)


def _each(items: Sequence[T], write: Callable[[T], SafeString], tag: str) -> SafeString:
    half, left_out = MOST_ITEMS // 2, len(items) - MOST_ITEMS
    if left_out < 2:
        rows = list(map(write, items))
    else:
        # The end first, which is the newest, while there is still room.
        last = list(map(write, items[-half:]))
        rows = [*map(write, items[:half]), _note(f"{left_out:,} left out here"), *last]
    return format_html_join("", tag, ((row,) for row in rows))


def decoded(value: Any) -> Any:
    """Tools and structured replies give their data as JSON in a string."""
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        with suppress(ValueError, RecursionError):
            return json.loads(value)
    return value


def is_data(text: str) -> bool:
    return not isinstance(decoded(text), str)


def _note(text: str) -> SafeString:
    return format_html('<span class="muted">{}</span>', text)
