"""Decode the files that users bring, however their editor or shell saved them."""

import codecs
import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path

from jobs.errors import InvalidInput
from jobs.files.code_pages import guess_code_page
from jobs.files.notes import Notes

logger = logging.getLogger(__name__)

MEGABYTE = 2**20
MAX_FILE_BYTES = 256 * MEGABYTE

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 8192
_BINARY = re.compile(r"[\x01-\x06\x0e-\x19]")
_BEYOND_ASCII = re.compile(r"[^\x00-\x7f]\w{0,10}")
_DOS_END_OF_FILE = "\x1a"


def decode_text(data: bytes, encoding: str = "") -> str | None:
    """Return the text, with `\\n` line ends and no byte-order mark; None for binary data."""
    text = data.decode(encoding or _encoding_of(data), errors="replace")
    # A pasted log may hold a stray NUL. Binary data has many, or other control bytes too.
    if "\x00" in text and (text.count("\x00") > 1 + len(text) / 200 or _BINARY.search(text)):
        return None
    text = text.replace("\x00", "").lstrip("\ufeff").rstrip(_DOS_END_OF_FILE)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def decode_file(data: bytes, *, name: str, warnings: Notes, encoding: str = "") -> str:
    """Like `decode_text`, but it refuses binary data, and warns of a guess or a bad byte."""
    chosen = encoding or _encoding_of(data)
    try:
        text = decode_text(data, chosen)
    except (LookupError, ValueError):
        raise InvalidInput(f'"{encoding}" is not an encoding, as utf-8 and cp1250 are.') from None
    if text is None:
        raise InvalidInput(f"{name} is not a text file.")
    if not encoding and not chosen.startswith("utf") and (first := _BEYOND_ASCII.search(text)):
        word = re.findall(r"\w*\Z", text[max(0, first.start() - 10) : first.start()])[0] + first[0]
        line = text.count("\n", 0, first.start()) + 1
        warnings.add(
            f'it is not UTF-8, and was read as {chosen}, a guess. If "{word}" is wrong, '
            "save it as UTF-8.",
            f"line {line}",
        )
    if not _is_valid(data, chosen):
        for place in _lines_with("\ufffd", text):
            warnings.add(f"a byte that is not {chosen} was replaced with U+FFFD.", place)
    return text


def read_bytes(path: Path | str, *, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            # A pipe has no size, so the read is bounded too.
            is_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if is_large else file.read(limit + 1)
    except OSError as error:
        raise InvalidInput(f"Cannot read {path}: {error.strerror}.") from error
    if is_large or len(data) > limit:
        raise InvalidInput(f"{path} is larger than {limit // MEGABYTE} MB, the most that is read.")
    return data


def read_text(path: Path | str, *, limit: int = MAX_FILE_BYTES) -> str:
    """Read a user's text file, or raise InvalidInput that says why it cannot be read."""
    warnings = Notes()
    text = decode_file(read_bytes(path, limit=limit), name=str(path), warnings=warnings)
    for warning in warnings.lines():
        logger.warning("%s, %s", path, warning)
    return text


def _lines_with(pattern: str, text: str) -> Iterator[str]:
    line, counted = 1, 0
    for match in re.finditer(f"{pattern}.*", text):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        yield f"line {line}"


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\x00" in data and (utf16 := _unmarked_utf16(data[:_SAMPLE_BYTES])):
        return utf16
    if data.count(0) > 1 + len(data) / 200:
        return "latin-1"  # binary, and not worth a guess
    return "utf-8" if _is_valid(data, "utf-8") else _legacy_encoding(data)


def _unmarked_utf16(sample: bytes) -> str | None:
    """In UTF-16, ASCII characters put a zero in every second byte and none in the others."""
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) < len(sample) / 8 or min(even, odd) > max(even, odd) / 10:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _legacy_encoding(data: bytes) -> str:
    lenient = data.decode("utf-8", errors="replace")
    damaged = lenient.count("\ufffd")
    intact = len(lenient) - len(lenient.encode("ascii", errors="ignore")) - damaged
    if intact > 2 * damaged or (intact and damaged == 1):
        return "utf-8"  # with a stray byte, or cut in the middle of a character
    return guess_code_page(data)


def _is_valid(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
