"""Compares the tool calls that a graph made with those that were expected."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from evals.scorers.matching import IGNORE, Match
from jobs.lib.text import clip_text
from jobs.messages import ToolCall

MOST_FAULTS_NAMED = 5


@dataclass(frozen=True)
class CallCheck:
    # From 0 to 1, and 1 only with no fault.
    credit: float
    faults: list[str]

    @property
    def comment(self) -> str:
        more = len(self.faults) - MOST_FAULTS_NAMED
        return " ".join([*self.faults[:MOST_FAULTS_NAMED], *[f"And {more} more."] * (more > 0)])


def check_calls(made: Sequence[ToolCall], wanted: Sequence[ToolCall], match: Match) -> CallCheck:
    """An expected call whose `args` is None is matched by its name alone."""
    fits = [
        [at for at, call in enumerate(made) if _fits(call, expected, match)] for expected in wanted
    ]
    partners = _pair_up(fits)
    extra = [call for at, call in enumerate(made) if at not in partners]
    faults = []
    for at, expected in enumerate(wanted):
        if at in partners.values():
            continue
        if near := next((call for call in extra if call.name == expected.name), None):
            extra.remove(near)
            faults.append(f"{expected.name}: {', '.join(_differences(near, expected, match))}.")
        elif match.tool_calls != "subset":
            faults.append(f"{expected.name} was not called.")
    if match.tool_calls != "superset":
        faults += [f"The call of {call.name} was not expected." for call in extra]
    if match.tool_calls == "strict" and not faults and not all(a in f for a, f in enumerate(fits)):
        faults.append(f"The order should be: {', '.join(call.name for call in wanted)}.")
    return CallCheck(len(partners) / (len(partners) + len(faults)) if faults else 1.0, faults)


def _pair_up(fits: list[list[int]]) -> dict[int, int]:
    """As many pairs as there can be, from a call that was made to the expected one.

    First come, first served would let a loose expectation take the call that a strict one needs.
    """
    partners: dict[int, int] = {}

    def place(expected: int, tried: set[int]) -> bool:
        for call in sorted(fits[expected], key=lambda call: call in partners):
            if call not in tried:
                tried.add(call)
                if call not in partners or place(partners[call], tried):
                    partners[call] = expected
                    return True
        return False

    for expected in range(len(fits)):
        place(expected, set())
    return partners


def _fits(call: ToolCall, expected: ToolCall, match: Match) -> bool:
    return call.name == expected.name and not _differences(call, expected, match)


def _differences(call: ToolCall, expected: ToolCall, match: Match) -> list[str]:
    if match.arguments == IGNORE or expected.args is None or _equal(call.args, expected.args):
        return []
    if not (isinstance(call.args, dict) and isinstance(expected.args, dict)):
        return ["its arguments differ"]
    differences = []
    for name in expected.args | (call.args if match.arguments == "exact" else {}):
        # Models leave an optional argument out, or give it as null.
        given, wanted = call.args.get(name), expected.args.get(name)
        if _equal(given, wanted) or {name, f"{call.name}.{name}"} & set(match.ignored_arguments):
            continue
        if given is None or wanted is None:
            differences.append(f"{name} {'is missing' if given is None else 'was not expected'}")
        elif isinstance(given, dict) and isinstance(wanted, dict):
            inner = _differences(replace(call, args=given), replace(expected, args=wanted), Match())
            differences += [f"{name}.{each}" for each in inner]
        elif "{" in _shown(given) + _shown(wanted):
            differences.append(f"{name} differs")  # The pages show both calls, as fields.
        else:
            differences.append(f"{name} is {_shown(given)}, not {_shown(wanted)}")
    return differences


def _equal(given: Any, wanted: Any) -> bool:
    if isinstance(given, dict) and isinstance(wanted, dict):
        return all(_equal(given.get(name), wanted.get(name)) for name in given | wanted)
    if isinstance(given, list) and isinstance(wanted, list):
        return len(given) == len(wanted) and all(map(_equal, given, wanted))
    if isinstance(given, str) and isinstance(wanted, str):
        return given.strip() == wanted.strip()
    if isinstance(given, str) or isinstance(wanted, str):
        # A tool's schema takes "39.90" for 39.9.
        numbers = [str(value) for value in (given, wanted)]
        are_numbers = all(re.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?", text) for text in numbers)
        return are_numbers and Decimal(numbers[0]) == Decimal(numbers[1])
    return bool(given == wanted) and isinstance(given, bool) == isinstance(wanted, bool)


def _shown(value: Any) -> str:
    return clip_text(json.dumps(value, ensure_ascii=False), 100)
