"""One module for each service. A message's payload is what `notices.send_notice` wrote."""

from collections.abc import Mapping
from typing import Any

_PREFIXES = {"fired": "Alert", "updated": "Still firing", "resolved": "Resolved"}


def heading(payload: Mapping[str, Any]) -> str:
    return one_line(f"{_PREFIXES[payload['event']]}: {payload['name']}")


def one_line(text: str) -> str:
    return " ".join("".join(char if char.isprintable() else " " for char in text).split())
