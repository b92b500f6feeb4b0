"""How closely an output must match the expected one."""

import re
from dataclasses import dataclass
from typing import Any

from jobs.errors import InvalidInput
from jobs.lib.text import clip_text

# The first of each is the default.
CHOICES = {
    "tool_calls": {
        "unordered": "The same calls, in any order",
        "strict": "The same calls, in the same order",
        "superset": "Extra calls are allowed",
        "subset": "Missing calls are allowed",
        "ignore": "Not checked",
    },
    "arguments": {
        "exact": "The same arguments",
        "superset": "Extra arguments are allowed",
        "ignore": "Not checked",
    },
    "reply": {
        "similar": "The same meaning; short values exactly",
        "exact": "The same text",
        "ignore": "Not checked",
    },
}
IGNORE = "ignore"
IGNORED_ARGUMENTS = "ignored_arguments"


@dataclass(frozen=True)
class Match:
    tool_calls: str = "unordered"
    arguments: str = "exact"
    reply: str = "similar"
    # Each is `ARGUMENT`, or `TOOL.ARGUMENT`.
    ignored_arguments: tuple[str, ...] = ()


def clean_match(given: Any) -> dict[str, Any]:
    """From an object, or from text such as `tool_calls=superset, reply=ignore`."""
    if isinstance(given, str):
        parts = re.split(r"[,;\s]+(?=\w+\s*=)", given.strip())
        given = {name: value for name, _, value in (part.partition("=") for part in parts if part)}
    if not isinstance(given, dict):
        raise InvalidInput('"match" must be like {"tool_calls": "superset"}.')
    match: dict[str, Any] = {}
    for name, value in given.items():
        name = name.strip().lower()
        if name == IGNORED_ARGUMENTS:
            names = value if isinstance(value, list) else re.split(r"[,;\s]+", str(value or ""))
            match[name] = sorted({str(each) for each in names if each})
        elif name not in CHOICES:
            known = ", ".join([*CHOICES, IGNORED_ARGUMENTS])
            raise InvalidInput(f'"match" has no "{clip_text(name, 50)}", only: {known}.')
        elif (choice := str(value).strip().lower()) in CHOICES[name]:
            match[name] = choice
        else:
            known, shown = ", ".join(CHOICES[name]), clip_text(str(value), 50)
            raise InvalidInput(f'the match of {name} is one of {known}, not "{shown}".')
    return match


def in_words(stored: dict[str, Any]) -> dict[str, str]:
    return {
        name.replace("_", " ").capitalize(): CHOICES[name][how]
        if name in CHOICES
        else ", ".join(how)
        for name, how in stored.items()
    }


def match_of(stored: dict[str, Any] | None) -> Match:
    options = dict(stored or {})
    return Match(ignored_arguments=tuple(options.pop(IGNORED_ARGUMENTS, ())), **options)
