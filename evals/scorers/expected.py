"""Scores an output against the expected one. It needs no model."""

import json
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from evals.scorers.score import BEST, ONE_TO_FIVE, WORST, ZERO_TO_ONE, Score

EXPECTED = "expected"
# Raise it with any change to the formula, so that old scores are not compared with new ones.
VERSION = "1"

TRIAGE = "triage"
FILES = "relevant_files"
KINDS = ("bug", "feature", "question")
SEVERITIES = ("LOW", "MEDIUM", "HIGH", "CRITICAL")
CUTOFFS = (1, 3, 5, 10)
WEIGHTS = {"files": 2, "kind": 1, "severity": 1, "exact_match": 1}


def can_score(expected: Any, *, graph: str) -> bool:
    return bool(score_expected(graph=graph, input={}, output=None, expected=expected))


def score_expected(*, graph: str, input: Any, output: Any, expected: Any) -> list[Score]:
    """The score from 1 to 5, then its parts. A failed job has no output, and so gets 1."""
    if expected is None:
        parts = {}
    elif isinstance(expected, dict):
        parts = _field_parts(output if isinstance(output, dict) else {}, expected, graph)
    else:
        parts = {"exact_match": float(any(_same(a, expected) for a in _answers(output, input)))}
    weighed = [name for name in parts if name in WEIGHTS]
    if not weighed:
        return []
    credit = fmean([parts[name] for name in weighed], [WEIGHTS[name] for name in weighed])
    return [
        Score(EXPECTED, WORST + (BEST - WORST) * credit, EXPECTED, VERSION, ONE_TO_FIVE),
        *(Score(name, value, EXPECTED, VERSION, ZERO_TO_ONE) for name, value in parts.items()),
    ]


def paths_of(files: Any) -> list[str]:
    """From a list of paths, or of objects with a `path`."""
    listed = files if isinstance(files, list) else [files]
    paths = [item.get("path") if isinstance(item, dict) else item for item in listed]
    tidy = [p.strip().replace("\\", "/").removeprefix("./") for p in paths if isinstance(p, str)]
    return list(dict.fromkeys(filter(None, tidy)))


def produced_by(output: Mapping[str, Any], input: Mapping[str, Any]) -> dict[str, Any]:
    """A graph's final state repeats its input, which earns it no credit."""
    return {name: value for name, value in output.items() if input.get(name, ...) != value}


def _field_parts(output: dict[str, Any], expected: dict[str, Any], graph: str) -> dict[str, float]:
    parts: dict[str, float] = {}
    rest = dict(expected)
    if wanted := paths_of(rest.get(FILES)):
        parts |= _file_parts(paths_of(output.get(FILES)), wanted)
        del rest[FILES]
    if graph == TRIAGE:
        # Its other fields are prose, which only a judge can compare.
        if "kind" in rest:
            parts["kind"] = float(output.get("kind") == rest["kind"])
        if "severity" in rest:
            parts["severity"] = _severity_credit(output.get("severity"), rest["severity"])
    elif rest:
        matches = [name in output and _same(output[name], value) for name, value in rest.items()]
        parts["exact_match"] = fmean(matches)
    return parts


def _file_parts(found: list[str], wanted: list[str]) -> dict[str, float]:
    """Each wanted file earns 1 / (1 + the wrong files before it)."""
    credit, wrong = 0.0, 0
    for path in found:
        if path in wanted:
            credit += 1 / (1 + wrong)
        else:
            wrong += 1
    at_k = {f"files@{k}": float(set(wanted) <= set(found[:k])) for k in CUTOFFS}
    return {"files": credit / len(wanted), **at_k}


def _severity_credit(given: Any, wanted: Any) -> float:
    if given not in SEVERITIES or wanted not in SEVERITIES:
        return 0
    return max(1 - abs(SEVERITIES.index(given) - SEVERITIES.index(wanted)) / 2, 0)


def _answers(output: Any, input: Any) -> list[Any]:
    """What a bare expected value may stand for: the output, or a field that the graph wrote."""
    if isinstance(output, dict):
        return list(produced_by(output, input).values())
    return [] if output is None else [output]


def _same(given: Any, wanted: Any) -> bool:
    given, wanted = _comparable(given), _comparable(wanted)
    if isinstance(wanted, str) and not isinstance(given, str):
        # A spreadsheet has only text: 3 is "3", and true is "TRUE".
        return json.dumps(given) == wanted.lower()
    return bool(given == wanted) and isinstance(given, bool) == isinstance(wanted, bool)


def _comparable(value: Any) -> Any:
    """A conversation counts as its last message's text, as ids and usage differ in every run."""
    last = value[-1] if isinstance(value, list) and value else value
    if isinstance(last, dict) and "content" in last and ("type" in last or "role" in last):
        value = last["content"]
    return value.strip() if isinstance(value, str) else value
