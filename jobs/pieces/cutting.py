"""Cuts MessagePack into pieces that are named by their content, so that what repeats is kept once.

A piece is some bytes with other pieces between them. Joined, they are the very bytes that were cut,
whatever those mean. The cuts only decide how much is shared: they fall around each long text, and
around the items of a list. Those of a long one are gathered in groups, and groups in groups, so a
list that gains or loses an item needs a few new pieces, however long it is. A very long text is
a list of chunks, so the same holds for a text that grows or is edited.
"""

from collections.abc import Container, Mapping, Sequence
from hashlib import sha256
from io import BytesIO
from itertools import accumulate, chain
from typing import Any, NamedTuple
from zlib import crc32

import ormsgpack

from jobs.pieces.chunks import USUAL_CHUNK, chunks

DIGEST_BYTES = 16
# In bytes. A row costs about as much as the smallest piece saves.
SMALLEST_VALUE, SMALLEST_PIECE = 512, 160
# A list or map that has this much of its own is a piece, since it may repeat as a whole.
HEAVY = 1024
# In items. Fewer are left ungrouped, as a message's fields are.
LONG_LIST, LONG_MAP = 8, 64
USUAL_GROUP, LARGEST_GROUP = 4, 16
# A list of numbers, such as an embedding, is cut like a text.
SMALLEST_ITEMS = 24
# Bounds on the work for one value. Past them, the rest stays uncut.
MOST_NEW_PIECES, MAX_DEPTH = 5000, 24

# MessagePack's types, by their first byte. LangGraph makes an extension of an object, and the
# numbers here are the lengths of its head.
_EXTENSION_HEADS = {0xC7: 3, 0xC8: 4, 0xC9: 6}
_TEXTS = {0xC4, 0xC5, 0xC6, 0xD9, 0xDA, 0xDB}
_LONGEST_HEAD = 5
_SHORT_LISTS = range(0x90, 0xA0)
_LIST_HEADS = dict.fromkeys(_SHORT_LISTS, 1) | {0xDC: 3, 0xDD: 5}
_MAPS = {*range(0x80, 0x90), 0xDE, 0xDF}
_LIST_32, _MAP_32 = b"\xdd", b"\xdf"
_OBJECTS = {*_MAPS, *_EXTENSION_HEADS}
_KEYS = ormsgpack.OPT_NON_STR_KEYS


class Piece(NamedTuple):
    # A MessagePack list: the bytes before, between and after the pieces that `refs` names.
    body: bytes | memoryview
    refs: Sequence[bytes]


def join(digest: bytes, pieces: Mapping[bytes, Piece]) -> bytes:
    """Raises `KeyError` if a piece is missing."""
    joined = BytesIO()  # It hands its buffer over, where a list of parts would be a second copy.
    _follow(pieces[digest], pieces, joined)
    return joined.getvalue()


def _follow(piece: Piece, pieces: Mapping[bytes, Piece], joined: BytesIO) -> None:
    # As a closure that calls itself, it would keep all of this until the garbage collector came.
    *before, last = ormsgpack.unpackb(piece.body)
    for own, ref in zip(before, piece.refs, strict=True):
        joined.write(own)
        _follow(pieces[ref], pieces, joined)
    joined.write(last)


class _Ref(bytes):
    """Among a value's parts, a digest that stands for its piece."""


Parts = list[bytes]


class Cutter:
    """Gathers in `new` the pieces that its values need beyond those that are `known`."""

    def __init__(self, known: Container[bytes]) -> None:
        self._known = known
        self.new: dict[bytes, Piece] = {}
        self._full_at = 0

    def split(self, data: bytes) -> bytes:
        """The digest that `join` takes."""
        self._full_at = len(self.new) + MOST_NEW_PIECES
        digest = _digest(data)
        if not self._has(digest):
            self._add(digest, self._inside(data, 0))
        return digest

    def split_object(self, value: Mapping[str, Any]) -> bytes:
        """As `split`, but it packs a list an item at a time, and so makes no copy of the whole."""
        self._full_at = len(self.new) + MOST_NEW_PIECES
        parts = [_MAP_32 + len(value).to_bytes(4)]
        for name, member in value.items():
            parts.append(ormsgpack.packb(name))
            if isinstance(member, list):
                items = [self._parts(ormsgpack.packb(each), 2, is_item=True) for each in member]
                parts += [_LIST_32 + len(member).to_bytes(4), *chain(*self._grouped(items))]
            else:
                parts += self._parts(ormsgpack.packb(member), 1)
        return bytes(self._add(None, parts)[0])

    def _has(self, digest: bytes) -> bool:
        return digest in self._known or digest in self.new

    def _add(self, digest: bytes | None, parts: Parts) -> Parts:
        """A group is named by its parts, which spares hashing its content once more."""
        own: list[Parts] = [[]]
        refs = []
        for part in parts:
            if type(part) is _Ref:
                refs.append(bytes(part))
                own.append([])
            else:
                own[-1].append(part)
        body = ormsgpack.packb([b"".join(each) for each in own])
        # No MessagePack begins with this byte, so a group's name is never a value's.
        digest = digest or _digest(b"".join([b"\xc1", body, *refs]))
        if not self._has(digest):
            self.new[digest] = Piece(body, refs)
        return [_Ref(digest)]

    def _inside(self, data: bytes, depth: int) -> Parts:
        if data[0] in _TEXTS or depth > MAX_DEPTH:
            return self._chunked(data)
        if head := _EXTENSION_HEADS.get(data[0]):
            return [data[:head], *self._parts(data[head:], depth + 1)]
        items, is_long = _items(data)
        head = len(data) - sum(map(len, items))
        starts = accumulate(map(len, items), initial=head)
        if not items or not all(map(data.startswith, items, starts)):
            return self._chunked(data)  # Another encoder may have written it.
        # What a step adds to a long list comes in a short one, and both can share it.
        lists_objects = data[0] in _SHORT_LISTS and all(each[0] in _OBJECTS for each in items)
        is_item = is_long or lists_objects
        parts = [self._parts(bytes(item), depth + 1, is_item=is_item) for item in items]
        return [data[:head], *chain.from_iterable(self._grouped(parts) if is_long else parts)]

    def _parts(self, data: bytes, depth: int, *, is_item: bool = False) -> Parts:
        """A reference to the value, if it makes a piece. An item always gives exactly one part."""
        if len(data) < SMALLEST_PIECE:
            return [data]
        digest = _digest(data)
        if self._has(digest):
            return [_Ref(digest)]
        if self._is_full():
            return [data]
        parts = self._inside(data, depth)
        is_own = is_item or data[0] in _TEXTS or sum(map(len, parts)) >= HEAVY
        return self._add(digest, parts) if is_own else parts

    def _chunked(self, data: bytes) -> Parts:
        """The head stays apart, since it holds the length."""
        if len(data) < 2 * USUAL_CHUNK:
            return [data]
        parts = [
            [chunk] if self._is_full() else self._add(None, [chunk])
            for chunk in chunks(data[_LONGEST_HEAD:])
        ]
        return [data[:_LONGEST_HEAD], *chain.from_iterable(self._grouped(parts))]

    def _grouped(self, items: list[Parts]) -> list[Parts]:
        """An item's content says whether a group ends there, so its place in the list does not."""
        groups: list[Parts] = []
        group: Parts = []
        refs = size = 0
        for (item,) in items:
            group.append(item)
            refs += type(item) is _Ref
            size += len(item)
            may_end = (refs > 1 or size >= HEAVY) and crc32(item) % USUAL_GROUP == 0
            must_end = refs >= LARGEST_GROUP or size >= HEAVY * LARGEST_GROUP
            if (may_end or must_end) and not self._is_full():
                groups.append(self._add(None, group))
                group, refs, size = [], 0, 0
        return [*(self._grouped(groups) if len(groups) > USUAL_GROUP else groups), group]

    def _is_full(self) -> bool:
        return len(self.new) >= self._full_at


def _items(data: bytes) -> tuple[Sequence[bytes | memoryview], bool]:
    """Of a list, or a map's keys and values in turn; and whether there are enough to group."""
    if (views := _extensions(data)) and len(views) * SMALLEST_ITEMS <= len(data):
        return views, len(views) > LONG_LIST
    try:
        value = ormsgpack.unpackb(data, ext_hook=ormsgpack.Ext, option=_KEYS)
        if not isinstance(value, list | dict) or len(value) * SMALLEST_ITEMS > len(data):
            return [], False
        is_list = isinstance(value, list)
        items = value if isinstance(value, list) else [*chain.from_iterable(value.items())]
        del value
        for index, item in enumerate(items):  # In place, so that a large value is not held twice.
            items[index] = ormsgpack.packb(item, option=_KEYS)
    except (ValueError, TypeError):
        return [], False
    return items, len(items) > (LONG_LIST if is_list else LONG_MAP)


def _extensions(data: bytes) -> list[memoryview]:
    """The items of a list that has no others, such as a conversation, which is then not copied."""
    at, whole, views = _LIST_HEADS.get(data[0], len(data)), memoryview(data), []
    while at < len(data) and (head := _EXTENSION_HEADS.get(data[at])):
        end = at + head + int.from_bytes(data[at + 1 : at + head - 1])
        views.append(whole[at:end])
        at = end
    return views if at == len(data) else []


def _digest(data: bytes) -> bytes:
    return sha256(data).digest()[:DIGEST_BYTES]
