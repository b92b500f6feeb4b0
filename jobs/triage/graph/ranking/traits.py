"""Signals that cost a reading of the file, and so are measured for the likeliest files only."""

import math
import re
from pathlib import PurePosixPath

from jobs.triage.graph.codebase import Codebase, Definition, SourceFile
from jobs.triage.graph.ranking.suspects import Clue, Suspect
from jobs.triage.graph.source_text import code_only, message_share
from jobs.triage.graph.words import spelled_out

_BRANCH = re.compile(r"\n[ \t}]*(?:else )?(?:if|elif|elsif|unless|for|while|try|switch|match)\b")
_MOST_CHARACTERS = 200_000


def add_traits(suspect: Suspect, source: SourceFile, code: Codebase, mentioned: set[str]) -> None:
    """`mentioned` holds the stems of the issue's words."""
    signals, file, lines = suspect.signals, PurePosixPath(source.path), source.lines
    text = source.text[:_MOST_CHARACTERS]
    # Faults live in logic, and seldom in declarations, wrappers or documentation.
    signals["branching"] = min(1, 5 * len(_BRANCH.findall(source.text)) / len(lines))
    signals["comments"] = 1 - len(code_only(text)) / len(text)
    signals["header"] = file.suffix in (".h", ".hh", ".hpp")
    # An issue repeats the help text of the option that is at fault, or quotes it.
    signals["help_text"] = min(1, 2 * message_share(text))
    signals["phrase"] *= 1 - signals["help_text"]
    for query, matches in suspect.matches.items():
        signals[f"{query}_in_logic"] = max(
            share * _logic_in(found, source, lines) for found, share in matches
        )
    # A fault in `backends/oracle/` would hardly be reported without the word Oracle.
    folder = code.stems_of(file.parent.name) if len(file.parts) > 2 else []
    if folder and not mentioned.intersection(folder) and not signals["path"]:
        signals["folder_unmentioned"] = code.rarity(folder[0])


def match_spelled_names(
    suspect: Suspect, source: SourceFile, code: Codebase, title: set[str], prose: set[str]
) -> None:
    """An issue says "the delivery date" of `delivery_date`. `title` and `prose` hold stems."""
    signals, in_title = suspect.signals, None
    for found in source.definitions:
        name = found.symbol.rpartition(".")[2]
        stems = set(code.stems_of(spelled_out(name)))
        if stems <= prose:
            strength = sum(map(code.rarity, stems))
            signals["spelled_in_prose"] = max(signals["spelled_in_prose"], strength)
            if stems <= title and strength > signals["spelled_in_title"]:
                signals["spelled_in_title"] = strength
                reason = f"the title has each word of `{name}`, at line {found.line}"
                in_title = Clue("spelled_in_title", reason) if len(stems) > 1 else None
    if in_title:
        suspect.clues.append(in_title)


def _logic_in(found: Definition, source: SourceFile, lines: list[str]) -> float:
    if any(found.line < other.line <= found.end_line for other in source.definitions):
        return 0  # its parts are matched by themselves
    return math.log1p(len(_BRANCH.findall("\n".join(lines[found.line - 1 : found.end_line])))) / 3
