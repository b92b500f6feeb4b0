"""How alike two texts are, for a run with no judge. docs/reference/scores.md states it."""

import re
import unicodedata
from collections import defaultdict

MOST_SHORT_WORDS = 3
# The comparison takes quadratic time.
MOST_WORDS_COMPARED = 3000
# Chinese, Japanese and Thai put no space between words, so each character counts as one.
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
_MOST_SHORT_CHARACTERS = 8
_WORD = re.compile(rf"[0-9]+(?:[.,][0-9]+)*|[{_UNSPACED}]|[^\s0-9{_UNSPACED}]+")
_CONTRACTIONS = (
    (r"\b(can't|cannot)\b", "can not"),
    (r"\bwon't\b", "will not"),
    (r"n't\b", " not"),
    (r"'ve\b", " have"),
    (r"'ll\b", " will"),
    (r"'re\b", " are"),
    (r"'m\b", " am"),
    (r"'d\b", " would"),
    # After any other word it is mostly a possessive, and "St John's Wood" stays a short value.
    (r"\b(it|he|she|that|there|here|what|who|where|how)'s\b", r"\1 is"),
)
_DENIALS = {"not", "never", "unable"}


def is_free_text(value: object) -> bool:
    """A sentence or more. A name, a number, a label or a path is a value, to be matched exactly."""
    if not isinstance(value, str):
        return False
    words = len(_spelt_out(value).split())
    return (
        words > MOST_SHORT_WORDS
        or (words == MOST_SHORT_WORDS and value.rstrip()[-1] in ".!?")
        or len(re.findall(f"[{_UNSPACED}]", value)) > _MOST_SHORT_CHARACTERS
    )


def similarity(given: str, wanted: str) -> float:
    """From 0 to 1: the share of both texts' words that they have in common, in order."""
    ours, theirs = _words(given), _words(wanted)
    if not theirs:
        return float(given.strip() == wanted.strip())
    share = _shared(ours[:MOST_WORDS_COMPARED], theirs[:MOST_WORDS_COMPARED])
    # One word can reverse a text: a wrong amount, or a "not".
    if not {word for word in theirs if word[0].isdigit()} <= set(ours):
        share /= 2
    if _DENIALS.isdisjoint(ours) != _DENIALS.isdisjoint(theirs):
        share /= 2
    return share


def _shared(ours: list[str], theirs: list[str]) -> float:
    """By the longest common subsequence. difflib skips common words, and so misjudges a table."""
    places: dict[str, int] = defaultdict(int)
    for at, word in enumerate(theirs):
        places[word] |= 1 << at
    # The usual table, with a row in one integer: a bit is 0 where the row's length goes up.
    row = full = (1 << len(theirs)) - 1
    for word in ours:
        matches = row & places[word]
        row = ((row + matches) | (row - matches)) & full
    return 2 * (len(theirs) - row.bit_count()) / (len(ours) + len(theirs))


def _spelt_out(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold().replace("\u2019", "'")
    for contraction, spelt_out in _CONTRACTIONS:
        text = re.sub(contraction, spelt_out, text)
    return text


def _words(text: str) -> list[str]:
    words = []
    for word in _WORD.findall(_spelt_out(text)):
        if word[0] in "0123456789":
            words.append(_number(word))
        else:
            # By category, since `\w` leaves out the vowel signs of many scripts.
            words += "".join(c if unicodedata.category(c)[0] in "LM" else " " for c in word).split()
    return words


def _number(written: str) -> str:
    """1,200.50 is 1200.5."""
    if re.fullmatch(r"[0-9]{1,3}(,[0-9]{3})+(\.[0-9]+)?", written):
        written = written.replace(",", "")
    if re.fullmatch(r"[0-9]+\.[0-9]{1,2}", written):
        written = written.rstrip("0").rstrip(".")
    return written
