"""Masks credentials in what a graph prints or warns of, which ends up in the same log as ours."""

import sys
import threading
from collections.abc import Iterable
from os.path import commonprefix
from typing import Any, TextIO

from jobs.privacy.redaction import mask_text

# How much of a line is kept, for the label that may stand before a value.
LABEL_CHARS = 100


class MaskedStream:
    """Holds nothing back. `print("token:", value)` is four writes, so each is read in its line."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._own = threading.local()

    def write(self, text: str) -> int:
        before = getattr(self._own, "line", "")
        masked = mask_text(before + text)
        self._own.line = masked[-LABEL_CHARS:].rpartition("\n")[2]
        written = commonprefix([before, masked])  # noqa: RUF071 - of text, not of paths
        self._stream.write(masked[len(written) :])
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def mask_output() -> None:
    """Whatever holds the streams by now, such as a command's own `stdout`, is left as it is."""
    sys.stdout, sys.stderr = MaskedStream(sys.stdout), MaskedStream(sys.stderr)
