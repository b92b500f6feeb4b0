"""Read a folder once, to learn what an index of it should hold and what it leaves out."""

import hashlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from jobs.triage.code.index import roles
from jobs.triage.code.index.coverage import Coverage
from jobs.triage.code.index.files import (
    LeftOut,
    linguist_attributes,
    list_files,
    read_source,
    text_or_nothing,
)
from jobs.triage.code.index.languages import language_of
from jobs.triage.code.index.layout import Entry
from jobs.triage.graph.codebase import Role


@dataclass
class Survey:
    manifest: dict[str, Entry] = field(default_factory=dict)
    languages: dict[str, str | None] = field(default_factory=dict)
    left_out: dict[str, LeftOut] = field(default_factory=dict)

    def coverage(self) -> Coverage:
        sources = [path for path, entry in self.manifest.items() if entry.role == Role.SOURCE]
        others = (entry.role for entry in self.manifest.values() if entry.role != Role.SOURCE)
        by_reason: dict[str, Counter[str]] = {}
        for path, reason in self.left_out.items():
            what = "folders" if path.endswith("/") else language_of(path) or "other"
            by_reason.setdefault(reason.value, Counter())[what] += 1
        return Coverage(
            source=dict(Counter(self.languages[path] or "other" for path in sources)),
            other=dict(Counter(others)),
            left_out={reason: dict(counts) for reason, counts in by_reason.items()},
            code_files=sum(
                bool(self.languages[path]) and entry.role not in (Role.TEST, Role.VENDORED)
                for path, entry in self.manifest.items()
            ),
        )


def survey(root: Path, *, exclude: Path | None = None) -> Survey:
    found, listing = Survey(), list_files(root, exclude=exclude)
    stated = linguist_attributes(root, [path for path, reason in listing.items() if not reason])
    samples = {}
    for path, reason in listing.items():
        text = reason or read_source(root / path)
        if isinstance(text, LeftOut):
            found.left_out[path] = text
        elif text:
            found.languages[path] = language = language_of(path, text)
            role = roles.role_of(path, text, is_code=bool(language), stated=stated.get(path, {}))
            found.manifest[path] = entry_of(text, role)
            if role == Role.SOURCE:
                samples[path] = roles.Sample.of(text)
    for path, sample in samples.items():
        if (
            sample.line_count >= roles.SMALLEST_BUNDLE_LINES
            and "linguist-generated" not in stated.get(path, {})
            and roles.is_bundle(text_or_nothing(root / path), samples)
        ):
            found.manifest[path] = found.manifest[path]._replace(role=Role.GENERATED)
    return found


def entry_of(text: str, role: str) -> Entry:
    digest = hashlib.sha256(text.encode()).hexdigest()[:32]
    return Entry(digest, role, text.count("\n", 0, -1) + 1)
