"""Sends the rest of a response whose view has returned: an event stream, or a long wait."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, contextmanager, suppress
from typing import Any

from agentops_site.access.authentication import TOKEN_ID
from agentops_site.access.tokens import usable_tokens
from jobs.http import STILL_SIGNED_IN, LiveBody
from jobs.lib.asgi import Message, Receive, Send
from jobs.lib.backlog import holding
from jobs.lib.db import OUTAGES, released_connection

# The server copies what it is given, and keeps it until a slow client has taken it.
WRITE_BYTES = 512 * 1024
TOKEN_CHECK_SECONDS = 2
# Longer, as the app's own `auth` is asked about each stream, and often asks another service.
SIGN_IN_CHECK_SECONDS = 15
SIGN_IN_THREADS = 16


async def send_in_parts(chunk: bytes, send: Send) -> None:
    for start in range(0, len(chunk), WRITE_BYTES):
        part = chunk[start : start + WRITE_BYTES]
        await send({"type": "http.response.body", "body": part, "more_body": True})


class LiveBodies:
    def __init__(self) -> None:
        # What ends each open body early, and the id of the token that opened it.
        self._open: dict[asyncio.Future[None], int | None] = {}
        self._token_check: asyncio.Task[None] | None = None
        # Their own, so that a slow handler of the app's holds up no stream's queries.
        self._sign_in_threads = ThreadPoolExecutor(SIGN_IN_THREADS, thread_name_prefix="sign-in")
        self._is_closed = False

    def close(self) -> None:
        """For shutdown. A client resumes elsewhere or later, from its Last-Event-ID."""
        self._is_closed = True
        self._cut_off(list(self._open))

    async def send(self, body: LiveBody, scope: Message, receive: Receive, send: Send) -> None:
        writing = asyncio.Lock()

        async def write(chunk: bytes) -> None:
            async with writing:
                await send_in_parts(chunk, send)

        async def write_all() -> None:
            async with aclosing(body.chunks) as chunks:
                async for chunk in chunks:
                    with holding(len(chunk)):
                        await write(chunk)
                    del chunk  # The next may be long in coming.

        sent, left = asyncio.ensure_future(write_all()), asyncio.ensure_future(receive())
        with self._opened(scope.get(TOKEN_ID)) as cut_off:
            ends: list[asyncio.Future[Any]] = [sent, left, cut_off]
            if check := scope.pop(STILL_SIGNED_IN, None):
                ends.append(asyncio.ensure_future(self._until_signed_out(check)))
            try:
                while True:
                    ended, _ = await asyncio.wait(
                        ends, timeout=body.keep_alive_seconds, return_when=asyncio.FIRST_COMPLETED
                    )
                    if ended:
                        break
                    if not writing.locked():
                        await write(body.keep_alive)
            finally:
                for each in ends:
                    each.cancel()
        if sent in ended:
            sent.result()
        elif left in ended and body.on_disconnect:
            await body.on_disconnect()
        # Ended in order, half a JSON document would pass for an answer. Broken off, it is asked
        # for again.
        if sent in ended or left in ended or body.may_end_early:
            await send({"type": "http.response.body"})

    @contextmanager
    def _opened(self, token_id: int | None) -> Iterator[asyncio.Future[None]]:
        cut_off: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._open[cut_off] = token_id
        if self._is_closed:
            self._cut_off([cut_off])
        if token_id and (self._token_check is None or self._token_check.done()):
            self._token_check = asyncio.create_task(self._check_tokens())
        try:
            yield cut_off
        finally:
            del self._open[cut_off]

    async def _check_tokens(self) -> None:
        """One query for all that is open."""
        while self._open:
            await asyncio.sleep(TOKEN_CHECK_SECONDS)
            with suppress(*OUTAGES):
                gone = await asyncio.to_thread(_unusable, set(filter(None, self._open.values())))
                self._cut_off([each for each, token_id in self._open.items() if token_id in gone])

    async def _until_signed_out(self, is_signed_in: Callable[[], bool]) -> None:
        loop, check = asyncio.get_running_loop(), released_connection()(is_signed_in)
        while True:
            await asyncio.sleep(SIGN_IN_CHECK_SECONDS)
            if not await loop.run_in_executor(self._sign_in_threads, check):
                return

    def _cut_off(self, bodies: list[asyncio.Future[None]]) -> None:
        for cut_off in bodies:
            if not cut_off.done():
                cut_off.set_result(None)


def _unusable(token_ids: set[int]) -> set[int]:
    with released_connection():
        return token_ids - set(
            usable_tokens().filter(pk__in=token_ids).values_list("pk", flat=True)
        )
