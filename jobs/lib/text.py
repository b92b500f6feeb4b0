"""Makes any text storable, and cuts a long one."""

import re
from collections.abc import Callable

# JSONB takes no NUL, and UTF-8 no surrogate.
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
LONGEST_CREDENTIAL = 8192


def clean_text(text: str) -> str:
    """Replace what cannot be stored with U+FFFD."""
    if text.isascii() and "\x00" not in text:
        return text
    return _UNSTORABLE.sub("\ufffd", text)


def clip_text(text: str, max_chars: int) -> str:
    if len(text) > max_chars:
        text = f"{text[:max_chars]}… [{len(text) - max_chars:,} more characters]"
    return clean_text(text)


def cut_middle(
    text: str, max_chars: int, *, mask: Callable[[str], str] = str, steady: bool = False
) -> str:
    """Keep both ends, and say how much is gone.

    `mask` reads past each cut, since half a key no longer looks like one. A `steady` gap grows in
    steps, so that the versions of a growing text are cut in the same place, and share storage.
    """
    if len(text) > max_chars:
        half = max(max_chars // 2, 1)
        reach = half + LONGEST_CREDENTIAL
        kept = half - (2 * half - len(text)) % (half // 3 or 1) if steady else half
        head, tail = mask(text[:reach])[:half], mask(text[-reach:])[-kept:]
        text = f"{head}\n\n[{len(text) - half - kept:,} characters are left out here]\n\n{tail}"
    return clean_text(text)
