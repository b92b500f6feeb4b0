"""Bounds what an event loop holds for its clients, who may be many, and as slow as they like.

Past the limit, the requests that have held their bytes longest are dropped. A client that keeps up
holds them only for a moment, and so is the last to go.
"""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from contextvars import ContextVar
from weakref import WeakKeyDictionary

MOST_BYTES = 512 * 1024 * 1024
# A connection's own buffers hold as much, so less is not counted.
SMALL_BYTES = 256 * 1024

_current: ContextVar["Share | None"] = ContextVar("share", default=None)
# Oldest first.
_shares: WeakKeyDictionary[asyncio.AbstractEventLoop, dict["Share", None]] = WeakKeyDictionary()


class Dropped(Exception):
    """The request had to make room for others."""


class Share:
    """What one request holds. Without a `deadline` to bring forward, it cannot be dropped."""

    def __init__(self, deadline: asyncio.Timeout | None = None) -> None:
        self._deadline, self._size, self._has_ended = deadline, 0, False
        self._all = _shares.setdefault(asyncio.get_running_loop(), {})

    def add(self, size: int) -> bool:
        """False if no room can be made. Its own size is no reason: one reply may be any size."""
        self._size += size
        if self._size < SMALL_BYTES or self._has_ended:
            self._all.pop(self, None)
            return True
        self._all.setdefault(self)
        others = [each for each in self._all if each is not self]
        excess = sum(each._size for each in others) - MOST_BYTES
        for each in others:
            if excess > 0 and each._deadline:
                excess -= each._size
                each.end()
                each._deadline.reschedule(0)
        return excess <= 0

    def end(self) -> None:
        self._has_ended = True
        self._all.pop(self, None)


@asynccontextmanager
async def droppable() -> AsyncIterator[Share]:
    """Around a wait for a client. If it is dropped, the block is cancelled and raises `Dropped`."""
    try:
        async with asyncio.timeout(None) as deadline:
            token = _current.set(share := Share(deadline))
            try:
                yield share
            finally:
                share.end()
                _current.reset(token)
    except TimeoutError:
        if deadline.expired():
            raise Dropped from None
        raise


@contextmanager
def holding(size: int) -> Iterator[None]:
    """Counts for the enclosing `droppable`, if there is one."""
    share = _current.get() or Share()
    share.add(size)
    try:
        yield
    finally:
        share.add(-size)
