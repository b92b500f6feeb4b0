"""Gather every signal, and weigh them into a chance for each file."""

import math
from collections import defaultdict
from collections.abc import Mapping

from jobs.triage.graph.codebase import Codebase, Role, SourceFile
from jobs.triage.graph.evidence import Evidence
from jobs.triage.graph.kinds import classify_kind
from jobs.triage.graph.paths import module_of, role_at
from jobs.triage.graph.project import own_names, plain
from jobs.triage.graph.ranking.locales import match_locales
from jobs.triage.graph.ranking.mentions import match_mentions
from jobs.triage.graph.ranking.neighbours import follow_neighbours
from jobs.triage.graph.ranking.places import describe
from jobs.triage.graph.ranking.suspects import Clue, Suspect, Suspects
from jobs.triage.graph.ranking.traits import add_traits, match_spelled_names
from jobs.triage.graph.ranking.weights import FIRST_PASS, NONE_OF_THESE, WEIGHTS
from jobs.triage.graph.ranking.wording import match_wording
from jobs.triage.graph.state import Finding

MOST_FINDINGS = 10
_SHORTLIST = 40
_COUNTS = ("name", "message", "module", "module_in_sample", "phrase", "rare_word", "quoted_line")


def rank_files(evidence: Evidence, code: Codebase) -> list[Finding]:
    suspects, sources = shortlist(evidence, code)
    chances = _chances(suspects, WEIGHTS, none_of_these=math.exp(NONE_OF_THESE))
    return [
        describe(sources[path], suspects[path], evidence, code, chances[path])
        for path in list(chances)[:MOST_FINDINGS]
    ]


def shortlist(
    evidence: Evidence, code: Codebase
) -> tuple[dict[str, Suspect], dict[str, SourceFile]]:
    """Return the likeliest files with all their signals, and with their text."""
    suspects: Suspects = defaultdict(Suspect)
    project = own_names(code)
    match_wording(evidence, code, suspects, project)
    match_mentions(evidence, code, suspects, project)
    match_locales(evidence, code, suspects)
    for path, suspect in list(suspects.items()):
        for signal in _COUNTS:
            suspect.signals[signal] = math.log1p(suspect.signals[signal])
        suspect.signals["not_source"] = role_at(path, code) != Role.SOURCE
        if role_at(path, code) == Role.GENERATED:  # a change there would be overwritten
            del suspects[path]

    chances = _chances(suspects, FIRST_PASS)
    sources = {path: file for path in list(chances)[:_SHORTLIST] if (file := code.read(path))}
    mentioned = set(code.stems_of(evidence.text))
    own = set(code.stems_of(" ".join(project)))
    title, prose = (set(code.stems_of(text)) - own for text in (evidence.title, evidence.prose))
    for path, source in sources.items():
        add_traits(suspects[path], source, code, mentioned)
        match_spelled_names(suspects[path], source, code, title, prose)
    follow_neighbours(suspects, chances, sources, evidence, code)
    suspects_left = {path: suspects[path] for path in sources}
    _weigh_by_kind(suspects_left, evidence, code, project)
    return suspects_left, sources


def _weigh_by_kind(
    suspects: Mapping[str, Suspect], evidence: Evidence, code: Codebase, project: set[str]
) -> None:
    """A request is about the thing that it names. A fault is as often in what that thing calls."""
    is_request = classify_kind(evidence, "") == "feature"
    in_title = set(code.stems_of(evidence.title))
    for path, suspect in suspects.items():
        module = plain(module_of(path))
        if module not in project and in_title.intersection(code.stems_of(module)):
            reason = f"the title mentions its module's name, `{module_of(path)}`"
            suspect.add(is_request, Clue("module_in_request", reason))
        if is_request:
            suspect.signals["name_in_request"] = suspect.signals["name"]
            suspect.signals["called_by_leader"] = 0


def _chances(
    suspects: Mapping[str, Suspect], weights: Mapping[str, float], none_of_these: float = 0
) -> dict[str, float]:
    odds = {
        path: math.exp(sum(weight * suspect.signals[name] for name, weight in weights.items()))
        for path, suspect in suspects.items()
    }
    total = sum(odds.values()) + none_of_these
    return {path: odds[path] / total for path in sorted(odds, key=lambda path: (-odds[path], path))}
