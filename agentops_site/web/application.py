"""The ASGI application that `serve` runs."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from a2wsgi import WSGIMiddleware
from django.conf import settings
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler

from .errors import error_response

Message = dict[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]


class BodyTooLarge(Exception):
    pass


class Application:
    """Event streams go to Django's ASGI handler, and all else to its WSGI handler.

    Under ASGI Django starts a thread for each request, without bound. A fixed set of threads
    costs less, and never asks for more database connections than the pool has.
    """

    def __init__(self) -> None:
        wsgi: Any = WSGIHandler()
        self._requests: Any = WSGIMiddleware(wsgi, workers=settings.AGENTOPS_HTTP_THREADS)
        self._streams: Any = ASGIHandler()
        self._closing = asyncio.Event()

    def end_streams(self) -> None:
        """For shutdown. A client resumes elsewhere or later, from its Last-Event-ID."""
        self._closing.set()

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        try:
            body = await _read_body(scope, receive)
        except BodyTooLarge:
            return await _refuse_body(send)
        if body is None:
            return
        # Django would take a chunked body, which declares no length, for an empty one.
        framing = (b"content-length", b"transfer-encoding")
        headers = [header for header in scope["headers"] if header[0] not in framing]
        scope["headers"] = [*headers, (b"content-length", b"%d" % len(body))]
        unread = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return unread.pop() if unread else await self._disconnect(receive)

        if scope["path"].removesuffix("/").endswith("/events"):
            await self._stream(scope, replay, send)
        else:
            await self._requests(scope, replay, send)

    async def _stream(self, scope: Message, receive: Receive, send: Send) -> None:
        unfinished = False

        async def watch(message: Message) -> None:
            nonlocal unfinished
            unfinished = message["type"] == "http.response.start" or message.get("more_body", False)
            await send(message)

        await self._streams(scope, receive, watch)
        if unfinished:
            await send({"type": "http.response.body"})

    async def _disconnect(self, receive: Receive) -> Message:
        """Wait until the client leaves or the server closes; Django then cancels the view."""
        ends: list[asyncio.Future[Any]] = [
            asyncio.ensure_future(receive()),
            asyncio.ensure_future(self._closing.wait()),
        ]
        try:
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for end in ends:
                end.cancel()
        return {"type": "http.disconnect"}


async def _read_body(scope: Message, receive: Receive) -> bytes | None:
    """Read here, so that a slow sender holds no thread. None means that the client left."""
    limit = settings.AGENTOPS_MAX_BODY_BYTES
    if int(dict(scope["headers"]).get(b"content-length", 0)) > limit:
        raise BodyTooLarge
    body = bytearray()
    while (message := await receive())["type"] == "http.request":
        body += message.get("body", b"")
        if len(body) > limit:
            raise BodyTooLarge
        if not message.get("more_body"):
            return bytes(body)
    return None


async def _refuse_body(send: Send) -> None:
    limit = settings.AGENTOPS_MAX_BODY_BYTES
    message = f"A request body may hold {limit} bytes (AGENTOPS_MAX_BODY_BYTES)."
    content = error_response(413, "body_too_large", message).content
    headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(content))]
    await send({"type": "http.response.start", "status": 413, "headers": headers})
    await send({"type": "http.response.body", "body": content})
