"""Rank a repository's files for an issue, each with the chance that it is the one to change."""

import math
import re
from collections.abc import Callable, Mapping
from itertools import groupby

from jobs.triage.codebase import Codebase, SourceFile
from jobs.triage.evidence import Evidence
from jobs.triage.shortlist import add_shortlist_signals
from jobs.triage.signals import Clue, Suspect, gather_signals
from jobs.triage.state import Finding
from jobs.triage.words import words_of

MOST_FINDINGS = 10
_SHORTLIST = 30

# A conditional logit, fitted by tests/benchmarks/fit_ranking.py.
WEIGHTS = {
    "frame": 1.85,
    "path": 4.44,
    "module": 1.05,
    "name": 0.6,
    "message": 1.5,
    "text_in_definition": 2.65,
    "title_in_definition": 1.13,
    "text_in_file": 0.93,
    "title_in_file": 1.74,
    "text_in_path": 0.59,
    "title_in_path": 0.6,
    "title_in_names": 0.74,
    "prose_in_file": 0,
    "text_in_definition_again": 0,
    "title_in_definition_again": 0,
    "phrase": 0,
    "branching": 0,
    "imported_by_leader": 0,
    "beside_leader": 0,
    "folder_unmentioned": 0,
    "size": 1.65,
    "not_source": -1.63,
}
# The score of "none of these files", so that a lone weak match is not a certainty.
NONE_OF_THESE = 4.93

# Scores are shares of the best one, so even an unrelated issue has a best match. Where only
# wording supports a file, its chance is cut unless this many of the words are there.
_WORDS_FOR_FULL_TRUST = 6
_STEM_LETTERS = 6
_FAINT = "resembles the issue only faintly"
# Which clue gives the line to look at, most exact first.
_PRECISION = ("frame", "path", "message", "name", "module")


def rank_files(evidence: Evidence, code: Codebase) -> list[Finding]:
    suspects, sources = shortlist(evidence, code)
    chances = _chances(suspects, none_of_these=math.exp(NONE_OF_THESE))
    return [
        _finding(sources[path], suspects[path], evidence, chances[path])
        for path in list(chances)[:MOST_FINDINGS]
    ]


def shortlist(
    evidence: Evidence, code: Codebase
) -> tuple[dict[str, Suspect], dict[str, SourceFile]]:
    """Return the likeliest files with all their signals, and with their text."""
    suspects = gather_signals(evidence, code)
    chances = _chances(suspects)
    sources = {path: file for path in list(chances)[:_SHORTLIST] if (file := code.read(path))}
    add_shortlist_signals(suspects, chances, sources, evidence, code)
    return {path: suspects[path] for path in sources}, sources


def _chances(suspects: Mapping[str, Suspect], none_of_these: float = 0) -> dict[str, float]:
    odds = {path: math.exp(score(suspect.signals)) for path, suspect in suspects.items()}
    total = sum(odds.values()) + none_of_these
    return {path: odds[path] / total for path in sorted(odds, key=lambda path: (-odds[path], path))}


def score(signals: Mapping[str, float]) -> float:
    return sum(weight * signals.get(signal, 0) for signal, weight in WEIGHTS.items())


def _finding(source: SourceFile, suspect: Suspect, evidence: Evidence, chance: float) -> Finding:
    mentioned = set(re.findall(r"\w+", evidence.prose))

    def fit(symbol: str | None) -> int:
        """`Cart.total` says more than `Cart`, unless the issue is about `Order.total`."""
        return sum(1 if part in mentioned else -1 for part in (symbol or "").split("."))

    clues = sorted(
        suspect.clues,
        key=lambda clue: (_PRECISION.index(clue.signal), not clue.in_title, -fit(clue.symbol)),
    )
    line = next(filter(None, (_line_of(clue, source, fit) for clue in clues)), None)
    holder = source.definition_at(line) if line else None
    if closest := suspect.closest:
        # Where only a class is named, its best-matching method is the better place to start.
        inside = holder and holder.line == line and closest.symbol.startswith(f"{holder.symbol}.")
        line = closest.line if inside or not line else line
    line = line or _best_line(source, evidence)
    holder = source.definition_at(line)
    best_of_each = [next(alike) for _, alike in groupby(clues, key=lambda clue: clue.signal)]
    reason = "; ".join(clue.reason for clue in best_of_each[:3])
    if not clues:
        shared = _shared_words(source, line, evidence)
        chance *= min(1, (len(shared) or 0.5) / _WORDS_FOR_FULL_TRUST)
        reason = f"shares words with the issue: {', '.join(shared[:5])}" if shared else _FAINT
    return Finding(
        path=source.path,
        symbol=holder.symbol if holder else None,
        line=line,
        reason=f"{reason[0].upper()}{reason[1:]}.",
        chance=round(chance, 4),
    )


def _line_of(clue: Clue, source: SourceFile, fit: Callable[[str], int]) -> int | None:
    if clue.phrase:
        pattern = r"[\W_]+".join(map(re.escape, clue.phrase.split()))
        match = re.search(pattern, source.text, re.IGNORECASE)
        return source.text.count("\n", 0, match.start()) + 1 if match else None
    # The reporter may run another version, where the function is on other lines.
    if clue.symbol and (named := source.definitions_named(clue.symbol)):
        best_fit = max(fit(found.symbol) for found in named)
        named = [found for found in named if fit(found.symbol) == best_fit]
        if clue.line and any(found.line <= clue.line <= found.end_line for found in named):
            return clue.line
        return min(named, key=lambda found: abs(found.line - (clue.line or 0))).line
    return clue.line if clue.line and clue.line <= len(source.lines) else None


def _best_line(source: SourceFile, evidence: Evidence) -> int:
    wanted = set(words_of(evidence.title).split())
    shared = [len(wanted.intersection(words_of(line).split())) for line in source.lines[:2000]]
    return shared.index(max(shared)) + 1


def _shared_words(source: SourceFile, line: int, evidence: Evidence) -> list[str]:
    nearby = "\n".join([source.path, *source.lines[line - 1 : line + 80]])
    stems = {word[:_STEM_LETTERS].rstrip("s") for word in words_of(nearby).split()}
    return [word for word in evidence.specific_words if word[:_STEM_LETTERS].rstrip("s") in stems]
