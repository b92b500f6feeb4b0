"""Part a file's code from its comments and strings, well enough for most languages."""

import re

_TEXT = re.compile(
    r'"""[\s\S]*?"""|/\*[\s\S]*?\*/|//.*|#(?:[ \t#:].*|$)'
    r"""|"(?:[^"\\\n]|\\[\s\S])*+"|'(?:[^'\\\n]|\\.){0,80}+'"""
    # Some languages let a string run over lines, and help texts do.
    r'|"\\\n(?:[^"\\]|\\[\s\S])*+"',
    re.MULTILINE,
)


def code_only(text: str) -> str:
    """A string of one word stays, as it is a key or a name more often than a message."""
    return _TEXT.sub(lambda match: match[0] if _is_one_word(match[0]) else " ", text)


def _is_one_word(found: str) -> bool:
    return found[0] in "\"'" and len(found) < 40 and " " not in found


def message_share(text: str) -> float:
    """Return how much of the text is sentences in strings, as help texts are."""
    strings = (found for found in _TEXT.findall(text) if found[0] == '"' and found[:3] != '"""')
    return sum(len(string) for string in strings if string.count(" ") > 5) / len(text)
