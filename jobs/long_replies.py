"""Replies that may be too long to hold in memory."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any

from django.core.exceptions import ObjectDoesNotExist
from django.http import HttpRequest, HttpResponse, HttpResponseBase, StreamingHttpResponse
from rest_framework.renderers import JSONRenderer

from jobs.errors import Unavailable
from jobs.http import LiveBody, live_response
from jobs.lib.backlog import holding
from jobs.lib.db import released_connection
from jobs.lib.json_chunks import json_chunks

# A shorter reply is sent whole, and a longer one in parts of about this size.
PART_BYTES = 2 * 1024 * 1024

_render = JSONRenderer().render
# Their own, so that long replies hold up neither views nor streams.
_threads = ThreadPoolExecutor(4, thread_name_prefix="long-reply")


def long_json(
    request: HttpRequest,
    value: Any,
    encode: Callable[[Any], bytes] = _render,
    **headers: str,
) -> HttpResponseBase:
    """`value` has generators in place of its long lists."""
    return long_reply(request, json_chunks(value, encode), "application/json", **headers)


def long_reply(
    request: HttpRequest, chunks: Iterator[bytes], content_type: str, **headers: str
) -> HttpResponseBase:
    """Each later part is made once the client has taken the last, on whichever thread is free.

    So `chunks` must keep no cursor or transaction open. If it fails after the first part, the
    connection is broken off, and no client can take what it got for the whole.
    """
    reader = _Reader(chunks)
    try:
        first = reader.next_part()
    except ObjectDoesNotExist:
        raise Unavailable("An entry was deleted while the list was read. Try again.") from None
    if len(first) < PART_BYTES:
        return HttpResponse(first, content_type, headers=headers)
    parts = chain(iter([first]), iter(reader.next_part, b""))
    if "asgi.scope" not in request.META:
        return StreamingHttpResponse(parts, content_type, headers=headers)
    body = LiveBody(_off_loop(parts, reader), may_end_early=False)
    return live_response(request, body, content_type, **headers)


class _Reader:
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._chunk, self._at = b"", 0

    @property
    def held_bytes(self) -> int:
        return len(self._chunk)

    def next_part(self) -> bytes:
        """A large chunk goes in slices, or a part would be a copy of it."""
        part, size = [], 0
        while size < PART_BYTES and self._has_more():
            part.append(self._chunk[self._at : self._at + PART_BYTES])
            size += len(part[-1])
            self._at += PART_BYTES
        return b"".join(part)

    def _has_more(self) -> bool:
        if self._at >= len(self._chunk):
            self._chunk, self._at = b"", 0  # Freed before the next is made.
            self._chunk = next(filter(None, self._chunks), b"")
        return bool(self._chunk)


async def _off_loop(parts: Iterator[bytes], reader: _Reader) -> AsyncGenerator[bytes, None]:
    loop, take = asyncio.get_running_loop(), released_connection()(lambda: next(parts, b""))
    while True:
        with holding(reader.held_bytes):
            part = await loop.run_in_executor(_threads, take)
        if not part:
            return
        with holding(reader.held_bytes):
            yield part
