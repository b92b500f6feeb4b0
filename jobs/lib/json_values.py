"""Reaches into JSON whose shape is another party's, and may be anything."""

from collections.abc import Mapping
from typing import Any


def as_mapping(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def value_at(value: Any, *path: str) -> Any:
    """None where the path leads nowhere."""
    for key in path:
        value = value.get(key) if isinstance(value, Mapping) else None
    return value
