"""Turns any Python value into JSON that PostgreSQL will store and a person can read."""

import codecs
import dataclasses
import datetime
import enum
import json
import math
import sys
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import BaseModel

from jobs.lib.text import clean_text, cut_middle

MAX_DEPTH = 100
# A value that is nearly out of room still shows both ends of each of its texts.
_SHORTEST_CLIP = 200
_GAP_STEP = 8
_BYTES_AT_ONCE = 16_384


def to_jsonable(
    value: object,
    *,
    max_chars: int = sys.maxsize,
    mask: Callable[[str], str] = str,
    simplify: Callable[[Any], Any] | None = None,
    steady: bool = False,
) -> Any:
    """Never raises. Past about `max_chars`, texts and lists lose their middle, and say so.

    `mask` and `steady` are for `cut_middle`. Whoever masks the result gives the `mask` here too.
    """
    return _Converter(max_chars, mask, simplify or plain_form, steady).convert(value, ())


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
    def __init__(
        self,
        max_chars: int,
        mask: Callable[[str], str],
        simplify: Callable[[Any], Any],
        steady: bool,
    ) -> None:
        self.room, self.mask, self.simplify = max_chars, mask, simplify
        self.overdraft, self.steady = -max_chars // 4, steady

    def convert(self, value: object, ancestors: tuple[int, ...]) -> Any:
        self.room -= 4
        if type(value) is str:
            if len(value) <= self.room:
                self.room -= len(value)
                return clean_text(value)
            # A text that is cut anyway leaves some room for what stands beside it.
            room = self.room * 3 // 4 if ancestors else self.room
            text = cut_middle(value, max(room, _SHORTEST_CLIP), mask=self.mask, steady=self.steady)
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
                name = self.convert(key if type(key) is str else json_key(key), ancestors)
                if name == "messages" and type(item) is list and len(item) > 1:
                    mapping[name] = self.convert_conversation(item, (*ancestors, id(item)))
                else:
                    mapping[name] = self.convert(item, ancestors)
            return mapping
        if isinstance(value, list) or type(value) is tuple:
            return self.convert_list(list(value), ancestors)
        return self.convert(self.simplify(value), ancestors)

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


def json_key(key: object) -> str:
    """As orjson writes it, in a stream."""
    if isinstance(key, enum.Enum | datetime.date | datetime.time):
        key = plain_form(key)
    return json.dumps(key) if key is None or type(key) is bool else str(key)


def plain_form(value: object) -> object:
    """One step from an object towards plain data."""
    if isinstance(value, BaseModel):
        return fields_of(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, tuple | set | frozenset | deque):
        return list(value)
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
