"""Say where in a ranked file to look, and why."""

import re
from collections.abc import Callable, Iterator
from itertools import groupby, islice

from jobs.triage.graph.codebase import Codebase, SourceFile
from jobs.triage.graph.evidence import SAYS_NOTHING, Evidence
from jobs.triage.graph.project import plain
from jobs.triage.graph.ranking.suspects import Clue, Suspect
from jobs.triage.graph.source_text import code_only
from jobs.triage.graph.state import Finding
from jobs.triage.graph.words import words_of

# Scores are shares of the best one, so even an unrelated issue has a best match. Where only
# wording supports a file, its chance is cut unless this many of the words are there.
_WORDS_FOR_FULL_TRUST = 6
_LINES_READ = 80
_RARE_ENOUGH = 0.3  # a name that most files use, as the project's own is, explains nothing
_WORDING_ONLY = "matched by wording only: no name, path or message in the issue leads here"
# Which clue gives the line to look at, most exact first.
_TELLING = ("frame", "path", "path_in_output", "message", "name")
_DIRECT = (*_TELLING, "module", "module_in_sample")
_INDIRECT = (
    "quoted_line",
    "spelled_in_title",
    "module_in_request",
    "called_by_leader",
    "phrase",
    "tested",
)


def describe(
    source: SourceFile, suspect: Suspect, evidence: Evidence, code: Codebase, chance: float
) -> Finding:
    mentioned = set(re.findall(r"\w+", evidence.prose))

    def fit(symbol: str | None) -> int:
        """`Cart.total` says more than `Cart`, unless the issue is about `Order.total`."""
        return sum(1 if part in mentioned else -1 for part in (symbol or "").split("."))

    titled = {clue.symbol for clue in suspect.clues if clue.in_title}

    def is_titled(clue: Clue) -> bool:
        """A method that the body names counts as much as its class in the title."""
        return clue.in_title or (clue.symbol or "").rpartition(".")[0] in titled

    clues = sorted(
        (clue for clue in suspect.clues if clue.signal in _DIRECT),
        key=lambda clue: (_DIRECT.index(clue.signal), not is_titled(clue), -fit(clue.symbol)),
    )
    line = next(filter(None, (_line_of(clue, source, fit) for clue in clues)), None)
    holder = source.definition_at(line) if line else None
    guess = []
    if closest := suspect.closest:
        # Where only a class is named, its best-matching method is the better place to start.
        inside = holder and holder.line == line and closest.symbol.startswith(f"{holder.symbol}.")
        if not line or (inside and _is_hinted_method(closest.symbol, evidence, code)):
            line = closest.line
            if not any(clue.symbol == closest.symbol for clue in clues):
                guess = [f"in it, `{closest.symbol.rpartition('.')[2]}` is closest in wording"]
    line = line or _best_line(source, evidence)
    holder = source.definition_at(line)
    if clues:
        best_of_each = [next(alike) for _, alike in groupby(clues, key=lambda clue: clue.signal)]
        telling = [clue for clue in best_of_each if clue.signal in _TELLING] or best_of_each[:1]
        reason = "; ".join([*(clue.reason for clue in telling[:3]), *guess])
    else:
        chance *= min(
            1, (_shared_words(source, line, evidence, code) or 0.5) / _WORDS_FOR_FULL_TRUST
        )
        hints = _hints(source, line, suspect, evidence, code)
        reason = "; ".join(islice(hints, 2)) or _WORDING_ONLY
    return Finding(
        path=source.path,
        symbol=holder.symbol if holder else None,
        line=line,
        reason=f"{reason[0].upper()}{reason[1:]}.",
        chance=round(chance, 4),
    )


def _hints(
    source: SourceFile, cited: int, suspect: Suspect, evidence: Evidence, code: Codebase
) -> Iterator[str]:
    """Yield what a reader can check of a file at which the issue does not point."""
    if use := _use_of_a_name(source, cited, evidence, code):
        yield use
    for signal in _INDIRECT:
        for clue in [clue for clue in suspect.clues if clue.signal == signal][:1]:
            at = _line_of(clue, source, len) if clue.phrase else None
            yield f"{clue.reason}, at line {at}" if at else clue.reason


def _use_of_a_name(
    source: SourceFile, cited: int, evidence: Evidence, code: Codebase
) -> str | None:
    """Of several uses, give the first from the cited line on."""
    numbered = list(enumerate(source.lines, 1))
    numbered = numbered[cited - 1 :] + numbered[: cited - 1]
    last_parts = (re.split(r"[.:#]", name)[-1] for name in evidence.prose_names)
    for name in (*evidence.options, *last_parts):
        words, stems = re.findall(r"[^\W_]+", name), code.stems_of(plain(name))
        is_compound = len(words) > 1 or bool(re.search(r"[a-z][A-Z]", name))
        if not (is_compound and stems and code.rarity(stems[0]) > _RARE_ENOUGH):
            continue
        pattern = re.compile(rf"\b{'[-_]'.join(words)}\b")
        for number, line in numbered if pattern.search(source.text) else ():
            found = pattern.search(line) and pattern.search(code_only(line))
            if found and (holder := source.definition_at(number)):
                is_own = holder.line == number and holder in source.definitions_named(found[0])
                verb = "defines" if is_own else "uses"
                spelled = "" if found[0] == name else f" as `{name}`"
                return f"line {number} {verb} `{found[0]}`, which the issue names{spelled}"
    return None


def _is_hinted_method(symbol: str, evidence: Evidence, code: Codebase) -> bool:
    *_, owner, method = symbol.split(".")
    hinted = set(code.stems_of(method)) & set(code.stems_of(evidence.prose))
    return owner.lstrip("_")[:1].isupper() and bool(hinted)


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


def _shared_words(source: SourceFile, line: int, evidence: Evidence, code: Codebase) -> int:
    """Count the issue's words that are at this place."""
    holder = source.definition_at(line)
    end = min(holder.end_line if holder else len(source.lines), line + _LINES_READ)
    symbol = holder.symbol if holder else ""
    nearby = set(code.stems_of("\n".join([source.path, symbol, *source.lines[line - 1 : end]])))
    words = set(re.findall(r"[^\W\d]\w{2,}", evidence.text))
    stems = (code.stems_of(word) for word in words if word.lower() not in SAYS_NOTHING)
    return len(nearby.intersection(each[0] for each in stems if each))
