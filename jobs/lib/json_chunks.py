"""Writes JSON a part at a time."""

from collections.abc import Callable, Iterator
from types import GeneratorType
from typing import Any


def json_chunks(value: Any, encode: Callable[[Any], bytes]) -> Iterator[bytes]:
    """A generator becomes a list. It may be the value, a member of it, or a member of an item.

    The value may also be a `map`, which keeps no item while it makes the next.
    """
    if isinstance(value, GeneratorType | map):
        yield b"["
        comma = b""
        for item in value:
            yield comma
            yield from json_chunks(item, encode)
            comma, item = b",", None
        yield b"]"
    elif isinstance(value, dict) and GeneratorType in map(type, value.values()):
        opening, plain = b"{", dict[Any, Any]()
        for name, member in value.items():
            if isinstance(member, GeneratorType):
                yield opening + encode(plain | {name: 0})[1:].removesuffix(b"0}")
                yield from json_chunks(member, encode)
                opening, plain = b",", {}
            else:
                plain[name] = member
        yield opening + encode(plain)[1:] if plain else b"}"
    else:
        yield encode(value)
