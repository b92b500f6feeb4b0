"""Signals that pass from one file to another: through imports, calls and tests.

An issue names the public function, and the fault is often in a helper behind it.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import PurePosixPath

from jobs.triage.graph.codebase import Codebase, Definition, SourceFile
from jobs.triage.graph.evidence import Evidence
from jobs.triage.graph.paths import module_of, subject_of
from jobs.triage.graph.project import plain
from jobs.triage.graph.ranking.suspects import Clue, Suspect
from jobs.triage.graph.source_text import code_only

_LEADERS = 5
_TESTS = 5
_MOST_CALLS = 40
_MOST_CALLEES = 3  # a name that more files define cannot be followed without types
_LINES_FOLLOWED = 120
_IMPORT = re.compile(
    r"\n[ \t]*(?:from|import|use|using|# *include|require\w*|\} from|(?:pub )?mod"
    r"|(?:const|var|let) [^=\n]+= require)\b(.*)"
)
_CALL = re.compile(r"\b[A-Za-z_]\w{3,}(?=!?\()|\b[A-Z]+_[A-Z_]+\b")  # or the use of a constant


def follow_neighbours(
    suspects: Mapping[str, Suspect],
    chances: Mapping[str, float],
    sources: Mapping[str, SourceFile],
    evidence: Evidence,
    code: Codebase,
) -> None:
    """`sources` is the shortlist, best first, and `chances` is what the other signals give."""
    for leader in list(sources)[:_LEADERS]:
        imported = _imported_by(sources[leader])
        for path in sources.keys() - {leader}:
            if module_of(path) in imported:
                suspects[path].signals["imported_by_leader"] += chances[leader]
        named = {clue.symbol for clue in suspects[leader].clues if clue.signal == "name"}
        for caller, callee, share in _calls(sources[leader], suspects[leader], code):
            if callee.path in sources:
                suspects[callee.path].signals["called_by_leader"] += chances[leader] * share
                # A reader cannot check a call from a function that was itself only a guess.
                if caller.symbol in named and share == 1:
                    user = f"`{caller.symbol}` in `{leader}`"
                    reason = f"line {callee.line} defines `{callee.symbol}`, which {user} uses"
                    suspects[callee.path].clues.append(Clue("called_by_leader", reason))
    for path in sources:
        suspects[path].signals["beside_leader"] = sum(
            chances[other]
            for other in sources
            if other != path and other.rpartition("/")[0] == path.rpartition("/")[0]
        )
    _follow_tests(suspects, sources, evidence, code)


def _imported_by(source: SourceFile) -> set[str]:
    return set(re.findall(r"[\w$-]+", " ".join(_IMPORT.findall(f"\n{source.text}"))))


def _calls(
    source: SourceFile, suspect: Suspect, code: Codebase
) -> list[tuple[Definition, Definition, float]]:
    """Follow the calls of the definitions that the issue names, or else of the closest one."""
    named = [
        source.definition_at(clue.line)
        for clue in suspect.clues
        if clue.signal == "name" and clue.line
    ]
    # Where a method is named, the rest of its class is beside the point.
    owners = {found.symbol.rpartition(".")[0] for found in named if found}
    named = [found for found in named if found and found.symbol not in owners]
    calls: dict[str, tuple[Definition, Definition, float]] = {}
    for caller in dict.fromkeys(filter(None, [*named[:3], suspect.closest])):
        body = "\n".join(source.lines[caller.line - 1 : caller.end_line][:_LINES_FOLLOWED])
        for name in list(dict.fromkeys(_CALL.findall(code_only(body))))[:_MOST_CALLS]:
            callees = {found.path: found for found in code.definitions_of(name)}
            if source.path not in callees and len(callees) <= _MOST_CALLEES:
                for path, callee in callees.items():
                    calls.setdefault(path, (caller, callee, 1 / len(callees)))
    return list(calls.values())


def _follow_tests(
    suspects: Mapping[str, Suspect],
    sources: Mapping[str, SourceFile],
    evidence: Evidence,
    code: Codebase,
) -> None:
    """A test uses the code as the reporter did, and is named after what it tests."""
    tests = code.search_tests(f"{evidence.title}\n{evidence.text}\n{evidence.prose}", limit=_TESTS)
    for test, score in tests.items():
        for path in _tested_by(test, sources, code):
            if not suspects[path].signals["tested"]:
                reason = f"its test, `{test}`, resembles the issue"
                suspects[path].add((score / max(tests.values())) ** 2, Clue("tested", reason))


def _tested_by(test: str, paths: Iterable[str], code: Codebase) -> Iterator[str]:
    """Of several files called `server.go`, a test is that of the one with most of its folders."""

    def nearness(path: str) -> int:
        return len(set(path.split("/")[:-1]) & set(test.split("/")[:-1]))

    subject = plain(subject_of(test))
    for path in paths:
        file, module = PurePosixPath(path), module_of(path)
        if subject in (plain(module), plain(file.parent.name + module)):
            rivals = [other for other in code.files_named(file.name) if module_of(other) == module]
            if subject != plain(module) or nearness(path) == max(map(nearness, rivals)):
                yield path
