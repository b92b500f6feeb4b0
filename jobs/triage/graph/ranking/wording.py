"""Signals from the words that an issue shares with each file."""

import re
from collections import defaultdict
from itertools import pairwise

from jobs.triage.graph.codebase import Codebase, Role, View
from jobs.triage.graph.evidence import SAYS_NOTHING, Evidence
from jobs.triage.graph.kinds import ASKS_FOR_WORK
from jobs.triage.graph.paths import role_at
from jobs.triage.graph.project import plain
from jobs.triage.graph.ranking.suspects import Clue, Suspects
from jobs.triage.graph.words import STOP_WORDS

_FILES_PER_SEARCH = 60
_DEFINITIONS_PER_SEARCH = 120
_MOST_HOLDERS = 8  # a message found in more files than this points at none
_PHRASE_WORDS = 4
_MOST_PHRASES = 120
_MOST_TITLE_WORDS = 40
_MOST_HOLDERS_OF_A_WORD = 5
_MOST_HOLDERS_OF_A_LINE = 3
_MOST_LINES = 200
_SHARPNESS = 4  # so that a file well behind the best match gets next to nothing
_STATEMENT = re.compile(r"(?!\s*(?:import|from|use|#include)\b).*[=({\[]")


def match_wording(
    evidence: Evidence, code: Codebase, suspects: Suspects, own_names: set[str]
) -> None:
    title = _subject_of(evidence, own_names)
    _match_files(evidence, title, code, suspects)
    _match_definitions(evidence, title, code, suspects)
    _match_rare_words(title, code, suspects)
    _match_quoted_lines(evidence, code, suspects)
    _match_messages(evidence, code, suspects)
    _match_phrases(evidence, code, suspects)


def _subject_of(evidence: Evidence, own_names: set[str]) -> str:
    """Return the title without the project's name and the words that any title may have."""
    names = set(re.findall(r"\w+", " ".join(evidence.prose_names)))

    def tells(word: str) -> bool:
        is_common = word.lower() in SAYS_NOTHING or re.fullmatch(ASKS_FOR_WORK, word.lower())
        return plain(word) not in own_names and (word in names or not is_common)

    return " ".join(filter(tells, re.findall(r"\w+", evidence.title)))


def _match_files(evidence: Evidence, title: str, code: Codebase, suspects: Suspects) -> None:
    # Prose is part of the text, and so counts twice.
    text = f"{evidence.text}\n{evidence.prose}"
    names = [part for name in evidence.prose_names for part in re.split(r"[.:#]+", name)]
    searches = {
        "text_in_file": (text, View.TEXT),
        "prose_in_file": (evidence.prose, View.TEXT),
        "text_in_path": (evidence.text, View.PATH),
        "title_in_file": (title, View.TEXT),
        "title_in_path": (title, View.PATH),
        "title_in_names": (title, View.NAMES),
        "names_in_code": (" ".join(map(plain, [*names, *evidence.options])), View.CODE),
    }
    for signal, (words, view) in searches.items():
        scores = code.search_files(words, view=view, limit=_FILES_PER_SEARCH)
        _add_scores(signal, scores, code, suspects)


def _match_definitions(evidence: Evidence, title: str, code: Codebase, suspects: Suspects) -> None:
    queries = {"text": f"{evidence.text}\n{evidence.prose}", "title": title}
    for query, text in queries.items():
        found = code.search_definitions(text, limit=_DEFINITIONS_PER_SEARCH)
        scores: defaultdict[str, list[float]] = defaultdict(list)
        for definition, score in found:
            scores[definition.path].append(score)
            matches = suspects[definition.path].matches.setdefault(query, [])
            matches.append((definition, (score / found[0][1]) ** _SHARPNESS))
        firsts = {path: each[0] for path, each in scores.items()}
        _add_scores(f"{query}_in_definition", firsts, code, suspects)
        # One matching function may be luck.
        seconds = {path: each[1] for path, each in scores.items() if len(each) > 1}
        _add_scores(f"{query}_in_definition_again", seconds, code, suspects)


def _add_scores(signal: str, scores: dict[str, float], code: Codebase, suspects: Suspects) -> None:
    """BM25 has no scale of its own, so each score is taken as a share of the best source file's."""
    in_source = [score for path, score in scores.items() if role_at(path, code) == Role.SOURCE]
    top = max(in_source or scores.values(), default=0)
    for path, score in scores.items():
        suspects[path].signals[signal] = min(1, score / top) ** _SHARPNESS if top else 0


def _match_rare_words(title: str, code: Codebase, suspects: Suspects) -> None:
    """BM25 makes little of a word that a long file has once, such as an error's code."""
    for word in list(dict.fromkeys(re.findall(r"\w{3,}", title)))[:_MOST_TITLE_WORDS]:
        holders = _few_quoting(word, _MOST_HOLDERS_OF_A_WORD, code)
        for path in holders:
            suspects[path].signals["rare_word"] += 1 / len(holders)


def _match_quoted_lines(evidence: Evidence, code: Codebase, suspects: Suspects) -> None:
    """A reporter who has found the fault pastes it. A trace's lines count as its frames."""
    for above, line in pairwise(evidence.text.split("\n")[:_MOST_LINES]):
        words = re.findall(r"[^\W_]+", line)
        in_trace = 'File "' in above or re.match(r"[-> ]*\d+ ", line)
        if _PHRASE_WORDS <= len(words) < 30 and _STATEMENT.match(line) and not in_trace:
            holders = _few_quoting(phrase := " ".join(words), _MOST_HOLDERS_OF_A_LINE, code)
            for path in holders:
                clue = Clue("quoted_line", "holds a line that the issue quotes", phrase=phrase)
                suspects[path].add(1 / len(holders), clue)


def _few_quoting(phrase: str, most: int, code: Codebase) -> list[str]:
    holders = code.files_quoting(phrase, limit=most + 1)
    return holders if len(holders) <= most else []


def _match_messages(evidence: Evidence, code: Codebase, suspects: Suspects) -> None:
    """Messages have values filled in, so short runs of their words are looked up."""
    for message in evidence.messages:
        words = re.findall(r"[^\W_]+", message)[:24]
        starts = range(max(len(words) - _PHRASE_WORDS, 0) + 1) if len(words) >= 3 else ()
        matched: defaultdict[str, list[tuple[float, str]]] = defaultdict(list)
        for start in starts:
            phrase = " ".join(words[start : start + _PHRASE_WORDS])
            holders = _few_quoting(phrase, _MOST_HOLDERS, code)
            for path in holders:
                matched[path].append((1 / len(holders), phrase))
        for path, hits in matched.items():
            strength = sum(share for share, _ in hits) / len(starts)
            if len(hits) * 3 < len(starts):
                suspects[path].signals["message"] += strength  # too little to cite
                continue
            extent = "the words" if len(hits) == len(starts) else "some of the words"
            reason = f'holds {extent} of "{message[:80].strip()}"'
            suspects[path].add(strength, Clue("message", reason, phrase=max(hits)[1]))


def _match_phrases(evidence: Evidence, code: Codebase, suspects: Suspects) -> None:
    """Three words in a row are often a comment's, a message's or a long name's."""
    words = re.findall(r"[^\W_]+", evidence.prose.lower())
    runs = dict.fromkeys(zip(words, words[1:], words[2:], strict=False))
    telling = [run for run in runs if sum(word in STOP_WORDS for word in run) <= 1]
    for run in telling[:_MOST_PHRASES]:
        holders = _few_quoting(" ".join(run), _MOST_HOLDERS, code)
        for path in holders:
            suspects[path].signals["phrase"] += 1 / len(holders)
            if len(holders) == 1 and all(word.isalpha() and word not in STOP_WORDS for word in run):
                reason = f'the only source file with the issue\'s words "{" ".join(run)}"'
                suspects[path].clues.append(Clue("phrase", reason, phrase=" ".join(run)))
