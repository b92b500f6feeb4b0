"""Turns any Python value into JSON that PostgreSQL will store and a person can read."""

import codecs
import dataclasses
import datetime
import enum
import json
import math
import re
import sys
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import BaseModel

from jobs.lib.redaction import mask_text

MAX_DEPTH = 100
# JSONB takes no NUL, and UTF-8 no surrogate.
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
# A value that is nearly out of room still shows both ends of each of its texts.
_SHORTEST_CLIP = 200
_GAP_STEP = 8
_BYTES_AT_ONCE = 16_384
_LONGEST_CREDENTIAL = 8192


def clean_text(text: str) -> str:
    """Replace what cannot be stored with U+FFFD."""
    if text.isascii() and "\x00" not in text:
        return text
    return _UNSTORABLE.sub("\ufffd", text)


def clip_text(text: str, max_chars: int) -> str:
    if len(text) > max_chars:
        text = f"{text[:max_chars]}… [{len(text) - max_chars:,} more characters]"
    return clean_text(text)


def cut_middle(text: str, max_chars: int, *, mask: Callable[[str], str] = str) -> str:
    """Keep both ends, and say how much is gone.

    `mask` reads past each cut, since half a key no longer looks like one.
    """
    if len(text) > max_chars:
        half = max(max_chars // 2, 1)
        reach = half + _LONGEST_CREDENTIAL
        head, tail = mask(text[:reach])[:half], mask(text[-reach:])[-half:]
        text = f"{head}\n\n[{len(text) - 2 * half:,} characters are left out here]\n\n{tail}"
    return clean_text(text)


def describe_error(error: BaseException, max_chars: int = 2000) -> str:
    """The error's type and message, with credentials masked."""
    try:
        message = str(error)
    except Exception:
        message = ""
    name = type(error).__name__
    # Mask before the cut, since half a key no longer looks like one.
    reach = max_chars + _LONGEST_CREDENTIAL
    head, rest = mask_text(message[:reach]), message[reach:]
    text = f"{name}: {head}" if message else name
    return clip_text(text + rest, min(max_chars, len(text)))


def to_jsonable(
    value: object, *, max_chars: int = sys.maxsize, mask: Callable[[str], str] = str
) -> Any:
    """Never raises. Past about `max_chars`, texts and lists lose their middle, and say so.

    Whoever masks the result gives the `mask` here too, for `cut_middle`.
    """
    return _Converter(max_chars, mask).convert(value, ())


def with_gap(first: Any, left_out: int, newest: list[Any]) -> list[Any]:
    """A conversation that says how many of its messages it lacks.

    Where plenty remain, the gap grows in steps, so that one turn's value repeats the last one's.
    """
    more = -left_out % _GAP_STEP if len(newest) >= 4 * _GAP_STEP else 0
    note = [f"[{left_out + more:,} more messages]"] if left_out else []
    return [first, *note, *newest[more:]]


def is_same_json(one: Any, other: Any) -> bool:
    """Compared as text too, since to Python 1 is True."""
    return one == other and json.dumps(one, sort_keys=True) == json.dumps(other, sort_keys=True)


class _Converter:
    def __init__(self, max_chars: int, mask: Callable[[str], str]) -> None:
        self.room, self.mask = max_chars, mask
        self.overdraft = -max_chars // 4

    def convert(self, value: object, ancestors: tuple[int, ...]) -> Any:
        self.room -= 4
        if type(value) is str:
            if len(value) <= self.room:
                self.room -= len(value)
                return clean_text(value)
            # A text that is cut anyway leaves some room for what stands beside it.
            room = self.room * 3 // 4 if ancestors else self.room
            text = cut_middle(value, max(room, _SHORTEST_CLIP), mask=self.mask)
            self.room -= len(text)
            return text
        if value is None or type(value) is bool:
            return value
        if type(value) is int:
            return value if value.bit_length() < 4096 else "[a very large number]"
        if isinstance(value, float):
            return float(value) if math.isfinite(value) else None
        if type(value) in (dict, list) and not value:
            return type(value)()
        if id(value) in ancestors or len(ancestors) >= MAX_DEPTH:
            return "[nested too deeply]"
        try:
            return self.convert_object(value, (*ancestors, id(value)))
        except Exception:
            return f"[an unreadable {type(value).__name__}]"

    def convert_object(self, value: object, ancestors: tuple[int, ...]) -> Any:
        if type(value) is dict or isinstance(value, Mapping):
            mapping: dict[str, Any] = {}
            for key, item in value.items():
                if self.room < self.overdraft:
                    mapping["…"] = f"[{len(value) - len(mapping):,} more keys]"
                    break
                name = self.convert(str(key), ancestors)
                if name == "messages" and type(item) is list and len(item) > 1:
                    mapping[name] = self.convert_conversation(item, (*ancestors, id(item)))
                else:
                    mapping[name] = self.convert(item, ancestors)
            return mapping
        if isinstance(value, list | tuple | set | frozenset | deque):
            return self.convert_list(list(value), ancestors)
        return self.convert(_simplify(value), ancestors)

    def convert_list(self, items: list[Any], ancestors: tuple[int, ...]) -> list[Any]:
        """Half of the room goes to its start, and what is left to its end."""
        half = self.room // 2
        first: list[Any] = []
        for item in items:
            if self.room < half and first:
                break
            first.append(self.convert(item, ancestors))
        last: list[Any] = []
        for item in reversed(items[len(first) :]):
            if self.room < (0 if last else self.overdraft):
                last.append(f"[{len(items) - len(first) - len(last):,} more items]")
                break
            last.append(self.convert(item, ancestors))
        return first + last[::-1]

    def convert_conversation(self, messages: list[Any], ancestors: tuple[int, ...]) -> list[Any]:
        """Keeps the first message and the newest, which are what a step acts on."""
        newest: list[Any] = []
        for message in reversed(messages[1:]):
            if self.room < 0 and newest:
                break
            newest.append(self.convert(message, ancestors))
        # The first is lent some room, or it could lose its role and be no message at all.
        lent = max(_SHORTEST_CLIP - self.room, 0)
        self.room += lent
        first = self.convert(messages[0], ancestors)
        self.room -= lent
        return with_gap(first, len(messages) - 1 - len(newest), newest[::-1])


def fields_of(model: BaseModel) -> dict[str, Any]:
    """As `dict(model)`, at a fraction of its cost."""
    own = {name: value for name, value in vars(model).items() if name[0] != "_"}
    return own | (model.__pydantic_extra__ or {})


def _simplify(value: object) -> object:
    """One step from an object towards plain data."""
    if isinstance(value, BaseModel):
        return fields_of(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bytes | bytearray):
        # In pieces: one call on megabytes keeps Python's lock from the heartbeat for seconds.
        pieces = (value[at : at + _BYTES_AT_ONCE] for at in range(0, len(value), _BYTES_AT_ONCE))
        return "".join(codecs.iterdecode(map(bytes, pieces), "utf-8", "backslashreplace"))
    if isinstance(value, int):
        return int(value)
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        return value.tolist()
    return "".join(str(value))  # a plain str, also where a subclass returns itself
