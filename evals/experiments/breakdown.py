"""Closer looks at results: by a field of their metadata, and line by line."""

import difflib
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import fmean
from typing import Any

from evals.experiments.comparison import Pair
from evals.scorers.expectation import answer_in, answered_turn
from jobs.lib.text import clip_text

MOST_GROUPS = 100
MOST_LINES_COMPARED = 1000
MOST_LINES_SHOWN = 200
LONGEST_LINE = 2000


@dataclass(frozen=True)
class Group:
    name: str
    size: int
    score: float
    score_before: float | None = None

    @property
    def change(self) -> float:
        return 0 if self.score_before is None else self.score - self.score_before


def metadata_fields(results: Sequence[dict[str, Any]]) -> list[str]:
    return sorted({name for result in results for name in result["metadata"]})[:MOST_GROUPS]


def group_results(results: Sequence[dict[str, Any]], field: str) -> list[Group]:
    """The lowest score first."""
    scores = defaultdict(list)
    for result in results:
        if result["score"] is not None:
            scores[_group_of(result, field)].append(result["score"])
    groups = [Group(name, len(each), fmean(each)) for name, each in scores.items()]
    return sorted(groups, key=lambda group: group.score)[:MOST_GROUPS]


def group_pairs(pairs: Sequence[Pair], field: str) -> list[Group]:
    """The largest drop first."""
    members = defaultdict(list)
    for pair in pairs:
        members[_group_of(pair.after[0], field)].append(pair)
    groups = [
        Group(
            name, len(each), fmean(p.score_after for p in each), fmean(p.score_before for p in each)
        )
        for name, each in members.items()
    ]
    return sorted(groups, key=lambda group: group.change)[:MOST_GROUPS]


def diff_outputs(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """The lines of a unified diff, without its header."""
    lines = difflib.unified_diff(_lines(before), _lines(after), lineterm="", n=1)
    return ["…" if line.startswith("@@") else line for line in islice(lines, 3, MOST_LINES_SHOWN)]


def _lines(result: dict[str, Any]) -> list[str]:
    shown = {"error": result["error"]} if result["error"] else result["output"]
    if answered_turn(shown):  # Its messages are shown side by side, and their ids always differ.
        shown = answer_in(shown).fields
    return [clip_text(line, LONGEST_LINE) for line in islice(_outline(shown), MOST_LINES_COMPARED)]


def _outline(value: Any, indent: str = "") -> Iterator[str]:
    """Text keeps its own lines and a list's item takes one, which JSON would not give."""
    if isinstance(value, dict):
        for name, field in sorted(value.items()):
            lines = list(_outline(field, f"{indent}  "))
            if len(lines) == 1 and not isinstance(field, dict | list):
                yield f"{indent}{name}: {lines[0].lstrip()}"
            else:
                yield from (f"{indent}{name}:", *lines)
    elif isinstance(value, str):
        yield from (indent + line for line in value.split("\n"))
    else:
        for item in value if isinstance(value, list) else [value]:
            yield indent + _one_line(item)


def _one_line(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}: {_one_line(part)}" for name, part in sorted(value.items()))
    if isinstance(value, list):
        return f"({'; '.join(map(_one_line, value))})"
    return json.dumps(value, ensure_ascii=False)


def _group_of(result: dict[str, Any], field: str) -> str:
    return clip_text(str(result["metadata"].get(field, "(none)")), 100)
