"""Reaches into JSON whose shape is another party's, and may be anything."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

# A name is spelled out for each value below it, so a longer one cannot be filtered by.
LONGEST_NAME = 1000
# About the least memory that a value takes.
BYTES_PER_VALUE = 32


def as_mapping(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def value_at(value: Any, *path: str) -> Any:
    """None where the path leads nowhere."""
    for key in path:
        value = value.get(key) if isinstance(value, Mapping) else None
    return value


def size_of(value: Any) -> int:
    """The bytes of its texts and keys, and some for each value, without making a copy of it."""
    size, waiting = 0, [value]
    while waiting:
        each = waiting.pop()
        size += BYTES_PER_VALUE
        if isinstance(each, str):
            size += len(each) if each.isascii() else len(each.encode(errors="replace"))
        elif isinstance(each, dict):
            size += sum(map(len, each))
            waiting += each.values()
        elif isinstance(each, list):
            waiting += each
    return size


def metadata_pairs(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """As filters and caps name them: nested keys with dots, each list item, and values as text."""
    if len(key) > LONGEST_NAME:
        return
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from metadata_pairs(inner, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for inner in value:
            yield from metadata_pairs(inner, key)
    elif key:
        yield key, value if isinstance(value, str) else json.dumps(value)
