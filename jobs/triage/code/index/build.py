"""Write an index. A finished index is never changed: a refresh writes another."""

import json
import re
import shutil
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass
from pathlib import Path, PurePosixPath

import tantivy

from jobs.triage.code.index import layout
from jobs.triage.code.index.coverage import Coverage
from jobs.triage.code.index.definitions import find_definitions
from jobs.triage.code.index.files import text_or_nothing
from jobs.triage.code.index.survey import entry_of, survey
from jobs.triage.graph.codebase import Role, SourceFile
from jobs.triage.graph.source_text import code_only
from jobs.triage.graph.words import words_of

Progress = Callable[[int, int], None]  # files done, files in all

_WRITER_HEAP_BYTES = 64_000_000
_PREAMBLE = re.compile(r"\s*(//|/?\*|#[ \[]|#$|@|-- )")  # a comment, an attribute or a decorator


@dataclass(frozen=True)
class BuildResult:
    file_count: int
    changed_count: int
    coverage: Coverage


def build_index(
    root: Path,
    target: Path,
    *,
    previous: Path | None = None,
    exclude: Path | None = None,
    progress: Progress | None = None,
) -> BuildResult:
    """Index `root` into the empty folder `target`, reusing what is unchanged since `previous`."""
    known: dict[str, layout.Entry] = {}
    if previous:
        shutil.copytree(previous, target, dirs_exist_ok=True)
        known = layout.read_manifest(previous)
    target.mkdir(parents=True, exist_ok=True)
    surveyed = survey(root, exclude=exclude)
    manifest: dict[str, layout.Entry] = {}

    with (
        layout.open_files(target).writer(_WRITER_HEAP_BYTES, 1) as files,
        layout.open_definitions(target).writer(_WRITER_HEAP_BYTES, 1) as definitions,
    ):
        for path, _ in known.items() - surveyed.manifest.items():
            files.delete_documents_by_term("file", path)
            definitions.delete_documents_by_term("file", path)
        for done, (path, entry) in enumerate(surveyed.manifest.items(), start=1):
            if entry == known.get(path):
                manifest[path] = entry
            # It is read again, as a large repository's text would not fit in memory.
            elif text := text_or_nothing(root / path):
                manifest[path] = entry_of(text, entry.role)
                found = find_definitions(path, text) if entry.role == Role.SOURCE else []
                source = SourceFile(path, Role(entry.role), text, found)
                files.add_document(_file_document(source))
                for document in _definition_documents(source):
                    definitions.add_document(document)
            if progress:
                progress(done, len(surveyed.manifest))

    (target / layout.MANIFEST).write_text(json.dumps(manifest))
    changed = {path for path, _ in manifest.items() ^ known.items()}
    return BuildResult(len(manifest), len(changed), surveyed.coverage())


def _document(source: SourceFile) -> tantivy.Document:
    document = tantivy.Document(file=source.path, role=source.role.value)
    document.add_unsigned("key", layout.key_of(source.path))
    return document


def _file_document(source: SourceFile) -> tantivy.Document:
    path_words = words_of(str(PurePosixPath(source.path).with_suffix("")))
    names = " ".join(found.symbol.rpartition(".")[2] for found in source.definitions)
    document = _document(source)
    document.add_text("text", f"{path_words} {words_of(source.text)}")
    document.add_text("path", path_words)
    document.add_text("names", words_of(names))
    if source.role == Role.SOURCE:
        document.add_text("code", words_of(code_only(source.text)))
    document.add_text("source", source.text)
    document.add_bytes(
        "definitions", json.dumps([astuple(found)[1:] for found in source.definitions]).encode()
    )
    return document


def _definition_documents(source: SourceFile) -> Iterator[tantivy.Document]:
    """Each line counts for its innermost definition, so a class is not the sum of its methods."""
    lines = source.lines
    stem = PurePosixPath(source.path).stem
    for found in reversed(source.definitions):
        start = found.line - 1
        # Most languages put a definition's documentation above it.
        while start and _PREAMBLE.match(lines[start - 1]):
            start -= 1
        own = lines[start : found.end_line]
        lines[start : found.end_line] = [""] * len(own)
        parts = found.symbol.split(".")
        document = _document(source)
        document.add_text("text", words_of(" ".join([stem, found.symbol, *own])))
        for name in {parts[-1], ".".join(parts[-2:])}:
            document.add_text("name", name)
        document.add_bytes("definition", json.dumps(astuple(found)).encode())
        yield document
