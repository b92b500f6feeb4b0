"""Reads YAML as plain JSON values, within limits.

It is built from the parser's events, since PyYAML's loaders bound neither nesting nor aliases,
let a key be given twice, and read `no` as false and `012` as 10.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

import yaml

from jobs.errors import InvalidInput
from jobs.files.text import MEGABYTE
from jobs.lib.json_input import MAX_JSON_DEPTH

# What aliases may add to a file: this many times its size, or the minimum if that is more.
MAX_EXPANSION, MIN_ROOM = 20, 5 * MEGABYTE
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.(0|[0-9]{0,14}[1-9]))?")
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


class Mapping(dict[str, Any]):
    """Knows the line that it starts on."""

    line = 1


def yaml_documents(text: str) -> Iterator[tuple[int, Any]]:
    reader = _Reader(text)
    try:
        for event in reader.events:
            if isinstance(event, yaml.NodeEvent):
                value = reader.value(event, depth=0)
                if value is not None:
                    yield _line(event), value
    except yaml.YAMLError as error:
        mark, cause = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        place = f"line {mark.line + 1}" if mark else "a character"
        cause = cause or " ".join(str(error).split())
        raise InvalidInput(f"{place}: this is not valid YAML ({cause}).") from None


class _Reader:
    def __init__(self, text: str) -> None:
        self.events: Iterator[Any] = yaml.parse(text, Loader=_LOADER)
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.size = 0
        self.room = max(MAX_EXPANSION * len(text), MIN_ROOM)

    def value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise _refusal(event, f"the alias *{event.anchor} has no anchor before it.")
            value, size = self.anchors[event.anchor]
            self.size += size
            self.room -= size
            if self.room < 0:
                raise _refusal(event, f"aliases make the file over {MAX_EXPANSION} times as large.")
            return value
        if event.tag and not re.fullmatch(r"!|tag:yaml.org,2002:[a-z]+", event.tag):
            raise _refusal(event, f"the tag {event.tag} is unknown. Put quotes around text.")
        # The list of rows, and an object around it, do not count.
        if depth > MAX_JSON_DEPTH + 2:
            raise _refusal(event, f"YAML may be nested {MAX_JSON_DEPTH} levels deep at most.")
        before = self.size
        self.size += 8
        if isinstance(event, yaml.ScalarEvent):
            self.size += len(event.value)
            value = _scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(item, depth + 1) for item in self._children()]
        else:
            value = self._mapping(event, depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.size - before
        return value

    def _mapping(self, start: Any, depth: int) -> Mapping:
        merged: dict[str, Any] = {}
        own = Mapping()
        own.line = _line(start)
        for key in self._children():
            if not isinstance(key, yaml.ScalarEvent):
                raise _refusal(key, "a key must be text. Put quotes around text with braces.")
            self.size += len(key.value)
            value = self.value(next(self.events), depth)
            parents = value if isinstance(value, list) else [value]
            if key.value == "<<" and not key.style and all(isinstance(p, dict) for p in parents):
                for parent in reversed(parents):
                    merged.update(parent)
            elif key.value in own:
                raise _refusal(key, f'"{key.value}" is there twice. Is a "-" missing?')
            else:
                own[key.value] = value
        own.update({name: value for name, value in merged.items() if name not in own})
        return own

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event


def _scalar(event: Any) -> Any:
    """A number only where nothing is lost: `1.10`, `007` and `12:30` stay as they were typed."""
    text = event.value
    if (event.style and not event.tag) or (event.tag or "").endswith(("!", ":str")):
        return text
    return json.loads(text) if _NUMBER.fullmatch(text) else _WORDS.get(text.lower(), text)


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _refusal(event: Any, cause: str) -> InvalidInput:
    return InvalidInput(f"line {_line(event)}: {cause}")
