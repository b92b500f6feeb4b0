"""The lines of code that a triage report cites."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import PurePosixPath
from typing import Any

from django.utils.safestring import SafeString, mark_safe
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexer import Lexer
from pygments.lexers import TextLexer, get_lexer_for_filename
from pygments.util import ClassNotFound

from jobs.triage.graph.codebase import Codebase, SourceFile

LINES_BEFORE, LINES_AFTER = 2, 8
LONGEST_LINE = 300
LONGEST_RUN_UP = 150


@dataclass(frozen=True)
class Citation:
    file: dict[str, Any]
    # (number, highlighted text). Empty where the code no longer has the place.
    lines: list[tuple[int, SafeString]]


def citations(files: list[dict[str, Any]], code: Codebase | None) -> list[Citation]:
    sources = [code.read(file["path"]) if code else None for file in files]
    return [
        Citation(file, _excerpt(source, file["line"]) if source else [])
        for file, source in zip(files, sources, strict=True)
    ]


def _excerpt(source: SourceFile, cited: int) -> list[tuple[int, SafeString]]:
    lines, first = source.lines, max(cited - LINES_BEFORE, 1)
    if cited > len(lines):
        return []
    # Read from where a definition begins, so as not to start inside a string or a comment.
    starts = [each.line for each in source.definitions if each.line <= first]
    start = max(1, first - LONGEST_RUN_UP, *starts)
    shown = lines[start - 1 : cited + LINES_AFTER]
    text = "\n".join(line[:LONGEST_LINE].replace("\r", "") for line in shown)
    html = highlight(text, _lexer(PurePosixPath(source.path).suffix), HtmlFormatter(nowrap=True))
    numbered = enumerate(html.removesuffix("\n").split("\n"), start)
    return [(number, mark_safe(line)) for number, line in numbered if number >= first]


@lru_cache(maxsize=100)
def _lexer(suffix: str) -> Lexer:
    try:
        lexer: Lexer = get_lexer_for_filename(f"file{suffix}", stripnl=False)
    except ClassNotFound:
        lexer = TextLexer(stripnl=False)
    return lexer
