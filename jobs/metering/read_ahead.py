"""Streams that can be read to their end before their consumer asks.

A stream holds its reservation until it ends. Code that makes a second call while it iterates the
first would wait for itself, unless the waiting call can have the first one finished.
"""

import asyncio
import contextvars
import threading
from collections import deque
from collections.abc import AsyncGenerator, Generator
from typing import Any


class ReadAhead:
    def __init__(self, source: Generator[Any, None, None]) -> None:
        self._source = source
        self._context = contextvars.copy_context()
        self._items: deque[Any] = deque()
        self._end: BaseException | None = None
        self._turn = threading.Lock()
        self._has_started = False

    def items(self) -> Generator[Any, None, None]:
        try:
            while self._items or self._end is None:
                if not self._items:
                    self._read(unless_buffered=True)
                if self._items:
                    yield self._items.popleft()
            if not isinstance(self._end, StopIteration):
                raise self._end
        finally:
            self._end = self._end or StopIteration()
            with self._turn:
                self._source.close()

    def start(self) -> None:
        """Read the rest in the background."""
        if not self._has_started:
            self._has_started = True
            run = self._context.copy().run
            threading.Thread(target=run, args=[self._read_all], name="stream", daemon=True).start()

    def _read_all(self) -> None:
        while self._end is None:
            self._read()

    def _read(self, *, unless_buffered: bool = False) -> None:
        with self._turn:
            if self._end is None and not (unless_buffered and self._items):
                try:
                    self._items.append(next(self._source))
                except StopIteration:
                    self._end = StopIteration()  # With no traceback, which would refer back here.
                except BaseException as end:
                    self._end = end


class AsyncReadAhead:
    def __init__(self, source: AsyncGenerator[Any, None]) -> None:
        self._source = source
        self._context = contextvars.copy_context()
        self._loop = asyncio.get_running_loop()
        self._items: deque[Any] = deque()
        self._end: BaseException | None = None
        self._turn = asyncio.Lock()
        self._reader: asyncio.Task[None] | None = None

    async def items(self) -> AsyncGenerator[Any, None]:
        try:
            while self._items or self._end is None:
                if not self._items:
                    await self._read(unless_buffered=True)
                if self._items:
                    yield self._items.popleft()
            if not isinstance(self._end, StopAsyncIteration):
                raise self._end
        finally:
            self._end = self._end or StopAsyncIteration()
            if self._reader:
                self._reader.cancel()
            async with self._turn:
                await self._source.aclose()

    def start(self) -> None:
        """Read the rest in the background."""
        self._loop.call_soon_threadsafe(self._start_reader, context=self._context)

    def _start_reader(self) -> None:
        self._reader = self._reader or asyncio.create_task(self._read_all())

    async def _read_all(self) -> None:
        while self._end is None:
            await self._read()

    async def _read(self, *, unless_buffered: bool = False) -> None:
        async with self._turn:
            if self._end is None and not (unless_buffered and self._items):
                try:
                    self._items.append(await anext(self._source))
                except StopAsyncIteration:
                    self._end = StopAsyncIteration()
                except BaseException as end:
                    self._end = end
