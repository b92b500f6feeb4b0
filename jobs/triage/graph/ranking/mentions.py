"""Signals from what an issue points at: frames, paths, modules and names."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import PurePosixPath

from jobs.triage.graph.codebase import Codebase, Definition, Role
from jobs.triage.graph.evidence import Evidence
from jobs.triage.graph.paths import ENTRY_FILES, module_of, resolve_path, role_at
from jobs.triage.graph.project import plain
from jobs.triage.graph.ranking.suspects import Clue, Suspects
from jobs.triage.graph.traces import Frame

_MOST_HOLDERS = 8  # a name that more files than this define points at none
_MOST_NAMESAKES = 3
_LINES_FROM_A_BUNDLE = 4


def match_mentions(
    evidence: Evidence, code: Codebase, suspects: Suspects, own_names: set[str]
) -> None:
    _match_frames(evidence, code, suspects, own_names)
    _match_paths(evidence, code, suspects, own_names)
    _match_modules(evidence, code, suspects)
    _match_names(evidence, code, suspects, own_names)


def _match_frames(
    evidence: Evidence, code: Codebase, suspects: Suspects, own_names: set[str]
) -> None:
    seen: list[str] = []
    for frame in evidence.frames:
        places = list(_places_of(frame, code, own_names))
        if len(places) != 1 or places[0][0].path in seen:
            continue
        place, origin = places[0]
        where = "in the stack trace" if seen else "the stack trace's innermost frame in this code"
        clue = Clue("frame", where + origin, line=place.line, symbol=place.function)
        suspects[place.path].add(1 / (1 + len(seen)), clue)
        seen.append(place.path)


def _match_paths(
    evidence: Evidence, code: Codebase, suspects: Suspects, own_names: set[str]
) -> None:
    links = [
        link.place
        for link in evidence.links
        if not own_names or any(_is_same_project(link.project, name) for name in own_names)
    ]
    named = set()
    for signal, reason, mentions in (
        ("path", "the issue links to this file", links),
        ("path", "the issue names this file", evidence.paths),
        ("path_in_output", "the issue's code or output names this file", evidence.output_paths),
    ):
        for mention in mentions:
            spellings = {plain(mention.path), plain(mention.path.removesuffix(".js"))}
            if spellings & own_names and not mention.line:  # as in "Node.js"
                continue
            places = list(_places_of(mention, code, own_names))
            for place, origin in places if len(places) <= _MOST_NAMESAKES else ():
                if place.path not in named:
                    named.add(place.path)
                    # A bare file name is as often the reporter's own file.
                    is_whole = "/" in mention.path or place.path == mention.path
                    clue = Clue(signal, reason + origin, place.line)
                    suspects[place.path].add((1 if is_whole else 0.5) / len(places), clue)


def _is_same_project(linked: str, own: str) -> bool:
    """A repository is often `name.js` or `python-name` where its package is `name`."""
    return own.startswith(plain(linked)) or own in map(plain, re.split(r"[.-]", linked))


def _places_of(mention: Frame, code: Codebase, own_names: set[str]) -> Iterator[tuple[Frame, str]]:
    """Yield the places that are meant, each with a note if it was reached through a bundle."""
    paths = resolve_path(mention.path, code)
    bundles = [path for path in paths if role_at(path, code) == Role.GENERATED]
    yield from (
        (Frame(path, mention.line, mention.function), "") for path in paths if path not in bundles
    )
    # What users run is often built on release, and is not in the repository at all.
    is_ours = own_names.intersection(map(plain, re.split(r"[/.@]", mention.path)))
    if len(bundles) == len(paths) and (bundles or is_ours):
        bundle = bundles[0] if bundles else None
        if place := _source_of(mention, bundle, code):
            yield place, f", by way of `{bundle or PurePosixPath(mention.path).name}`"


def _source_of(mention: Frame, bundle: str | None, code: Codebase) -> Frame | None:
    """Find a bundle's function, or else its lines, in the one source file that has them."""
    if mention.function and len(found := code.definitions_of(mention.function)) == 1:
        return Frame(found[0].path, found[0].line, found[0].symbol)
    if bundle and mention.line and (built := code.read(bundle)):
        for line in built.lines[mention.line - 1 :][:_LINES_FROM_A_BUNDLE]:
            holders = code.files_quoting(line[:200], limit=2) if len(line.split()) > 2 else []
            if len(holders) == 1 and (source := code.read(holders[0])):
                same = (n for n, own in enumerate(source.lines, 1) if own.strip() == line.strip())
                return Frame(source.path, next(same, None), None)
    return None


def _match_modules(evidence: Evidence, code: Codebase, suspects: Suspects) -> None:
    for name in (*evidence.prose_names, *evidence.code_names):
        if module := _module_named(_parts_of(name), code):
            signal = "module" if name in evidence.prose_names else "module_in_sample"
            suspects[module].add(1, Clue(signal, f"the issue names its module in `{name}`"))
    for name in evidence.imports:
        if module := _module_imported(name.partition("/")[2], code):
            suspects[module].add(1, Clue("module_in_sample", f"the issue imports it as `{name}`"))


def _module_imported(inner: str, code: Codebase) -> str | None:
    """Find the file behind `package/inner`, which has no suffix and may be a folder."""
    for ending in ("", ".js", ".ts", "/index.js", "/index.ts", ".rb"):
        paths = [
            path
            for path in resolve_path(inner + ending, code)
            if role_at(path, code) == Role.SOURCE
        ]
        if len(paths) == 1:
            return paths[0]
    return None


def _module_named(parts: list[str], code: Codebase) -> str | None:
    """Find the file behind the longest start of a dotted name such as `shop.cart.Cart`."""
    for length in range(len(parts), 1, -1):
        stem = "/".join(parts[:length])
        # A crate's own name stands for its `src/`.
        in_crate = "/".join(parts[1:length])
        endings = (".py", "/__init__.py", ".java", ".rs")
        for path in (*(stem + ending for ending in endings), f"src/{in_crate}.rs"):
            paths = resolve_path(path, code)
            if len(paths) == 1 and "/" in paths[0]:
                return None if PurePosixPath(paths[0]).stem in ENTRY_FILES else paths[0]
    return None


def _match_names(
    evidence: Evidence, code: Codebase, suspects: Suspects, own_names: set[str]
) -> None:
    """Names in a code sample are mostly its scaffolding, so only those in prose count."""
    done = set()
    for name in evidence.prose_names:
        parts = _parts_of(name)
        for symbol in (*map(".".join, pairwise(parts)), *parts):
            if len(symbol) < 3 or symbol in done or plain(symbol) in own_names:
                continue
            done.add(symbol)
            holders = _holders_of(symbol, parts, code)
            for found in holders if len(holders) <= _MOST_HOLDERS else ():
                reason = f"defines `{symbol}`, which the issue names"
                clue = Clue(
                    "name", reason, found.line, found.symbol, in_title=name in evidence.title
                )
                suspects[found.path].add(1 / len(holders), clue)
                if plain(found.symbol) == plain(module_of(found.path)):
                    suspects[found.path].signals["namesake"] = 1 / len(holders)


def _holders_of(symbol: str, parts: list[str], code: Codebase) -> list[Definition]:
    """Of several files that define `Receiver`, `watch::Receiver` means the one under `watch`."""
    defined = (found for found in code.definitions_of(symbol) if not _is_unit_test(found, code))
    holders = list({found.path: found for found in defined}.values())
    qualifiers = set(parts) - set(symbol.split("."))

    def fit(found: Definition) -> int:
        return len(qualifiers.intersection(re.split(r"[/.]", f"{found.path}/{found.symbol}")))

    best = max(map(fit, holders), default=0)
    return [found for found in holders if fit(found) == best]


def _is_unit_test(found: Definition, code: Codebase) -> bool:
    """Rust keeps its tests in the source file, and often names one after a feature."""
    source = code.read(found.path) if found.path.endswith(".rs") else None
    return bool(source and re.match(r"\s*#\[(\w+::)?test\b", source.lines[max(found.line - 2, 0)]))


def _parts_of(name: str) -> list[str]:
    return re.split(r"\.|::|#", name)[:10]
