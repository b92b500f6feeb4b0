"""Turns the files that users bring into text. No encoding is guessed."""

import codecs
import os
from pathlib import Path

from jobs.errors import InvalidInput

MEGABYTE = 2**20
MAX_FILE_BYTES = 256 * MEGABYTE

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}
# Without those that text has, such as the tab and the escape.
_CONTROL_CHARACTERS = tuple(map(chr, (*range(0x07), *range(0x0E, 0x1A))))
_DOS_END_OF_FILE = "\x1a"


def decode_file(data: bytes, *, name: str, encoding: str | None = None) -> str:
    """Return the text with `\\n` line ends, or refuse the file with the line that is not text.

    A byte-order mark names the encoding, or else `encoding` does, or else it is UTF-8.
    Pass None for a kind of file whose encoding the user has no way to name.
    """
    marked = _marked_encoding(data)
    chosen = marked or encoding or "UTF-8"
    try:
        readable, is_whole = _readable_part(data, chosen)
    except (LookupError, ValueError):
        raise InvalidInput(f'"{encoding}" is not an encoding, as utf-8 and cp1250 are.') from None
    if is_whole:
        return _normalised(readable)
    line = _normalised(readable).count("\n") + 1
    advice = "Save the file as UTF-8"
    if encoding is not None and not marked:
        advice += ", or name its encoding, such as cp1252, cp1250 or utf-16-le, with --encoding"
    raise InvalidInput(f"{name}, line {line}: this is not {chosen} text. {advice}.")


def decode_source(data: bytes) -> str | None:
    """For indexed code, where a stray byte becomes U+FFFD. None for binary data."""
    text = data.decode(_marked_encoding(data) or "UTF-8", errors="replace")
    return None if _is_binary(text) else _normalised(text)


def read_bytes(path: Path | str, *, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            # A pipe has no size, so the read is bounded too.
            is_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if is_large else file.read(limit + 1)
    except OSError as error:
        raise InvalidInput(f"Cannot read {path}: {error.strerror}.") from error
    if is_large or len(data) > limit:
        size = f"{limit // MEGABYTE} MB" if limit >= MEGABYTE else f"{limit // 1024} KiB"
        raise InvalidInput(f"{path} is larger than {size}, the most that is read.")
    return data


def read_text(path: Path | str, *, limit: int = MAX_FILE_BYTES, encoding: str | None = None) -> str:
    return decode_file(read_bytes(path, limit=limit), name=str(path), encoding=encoding)


def _readable_part(data: bytes, encoding: str) -> tuple[str, bool]:
    try:
        text, is_whole = data.decode(encoding), True
    except UnicodeDecodeError as error:
        text, is_whole = data[: error.start].decode(encoding), False
    return (text.partition("\x00")[0], False) if _is_binary(text) else (text, is_whole)


def _marked_encoding(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)


def _is_binary(text: str) -> bool:
    """A pasted log may hold a stray NUL or other control characters. Binary data has many."""
    return "\x00" in text and sum(map(text.count, _CONTROL_CHARACTERS)) > 1 + len(text) / 200


def _normalised(text: str) -> str:
    text = text.replace("\x00", "").rstrip(_DOS_END_OF_FILE)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Files that were joined have a byte-order mark where each began.
    return text.lstrip("\ufeff").replace("\n\ufeff", "\n")
