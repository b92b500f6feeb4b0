"""What triage needs from a repository. It can only read, and only what was indexed."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol


class Role(StrEnum):
    """What a file is for. Most faults are in source files."""

    SOURCE = "source"
    TEST = "test"
    GENERATED = "generated"
    VENDORED = "vendored"
    OTHER = "other"


class View(StrEnum):
    """The part of each file that a search looks at."""

    TEXT = "text"
    PATH = "path"
    NAMES = "names"
    CODE = "code"  # without comments and messages


@dataclass(frozen=True)
class Definition:
    """A class, function or constant. `symbol` is qualified, as in `QuerySet.filter`."""

    path: str
    symbol: str
    line: int
    end_line: int


@dataclass(frozen=True)
class SourceFile:
    path: str
    role: Role
    text: str
    definitions: Sequence[Definition]

    @property
    def lines(self) -> list[str]:
        # Not splitlines(), which also breaks at form feeds and would shift line numbers.
        return self.text.removesuffix("\n").split("\n")

    def definition_at(self, line: int) -> Definition | None:
        """Return the innermost definition that holds the line."""
        holders = [found for found in self.definitions if found.line <= line <= found.end_line]
        return holders[-1] if holders else None

    def definitions_named(self, symbol: str) -> list[Definition]:
        return [found for found in self.definitions if f".{found.symbol}".endswith(f".{symbol}")]


@dataclass(frozen=True)
class FileFacts:
    role: Role
    line_count: int


class Codebase(Protocol):
    """One unchanging version of a repository."""

    @property
    def commit(self) -> str | None:
        """The commit that was indexed, if the code is a git checkout."""

    def search_files(self, text: str, *, view: View, limit: int) -> dict[str, float]:
        """Return paths with their BM25 scores, best first."""

    def search_tests(self, text: str, *, limit: int) -> dict[str, float]:
        """Return test files with their BM25 scores, best first."""

    def search_definitions(self, text: str, *, limit: int) -> list[tuple[Definition, float]]:
        """Return definitions with their BM25 scores, best first."""

    def definitions_of(self, symbol: str) -> list[Definition]:
        """Return the definitions of `name` or `Class.name`."""

    def files_quoting(self, phrase: str, *, limit: int) -> list[str]:
        """Return the source files that hold these words in this order."""

    def files_named(self, name: str) -> list[str]:
        """Return the paths whose last part is this file name."""

    def files_under(self, folder: str) -> list[str]:
        """Return the paths that start with this folder, in any case."""

    def stems_of(self, text: str) -> list[str]:
        """Return the text's words as the index holds them."""

    def rarity(self, stem: str) -> float:
        """Return how few files hold the word: near 0 for all of them, and 1 for none."""

    def facts(self, path: str) -> FileFacts | None: ...

    def read(self, path: str) -> SourceFile | None: ...
