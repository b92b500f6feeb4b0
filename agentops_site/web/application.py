"""The ASGI application that `serve` runs."""

import asyncio
import logging
from typing import Any

from a2wsgi import WSGIMiddleware
from django.conf import settings
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse

from jobs.agent_server.paths import OWN_PREFIX, is_protocol_path
from jobs.http import LIVE_BODY, RETRY_AFTER_SECONDS, STILL_SIGNED_IN
from jobs.lib.asgi import Message, Receive, Send
from jobs.lib.backlog import MOST_BYTES, Dropped, droppable, holding

from .errors import error_response
from .live import LiveBodies, send_in_parts

logger = logging.getLogger(__name__)

# A client that sends none of its body for this long, or takes none of a reply, is dropped.
STALL_SECONDS = 60
# About what each value of a JSON body takes in memory.
PARSED_VALUE_BYTES = 100
_BUSY = f"The server holds {MOST_BYTES >> 20} MiB of other requests and their replies."


class Application:
    """Views run on a fixed set of threads, under Django's WSGI handler.

    Under ASGI Django keeps a thread for each request, without bound, for as long as it is open.
    Here a view that must stream or wait leaves a `LiveBody`, which the event loop goes on with.
    """

    def __init__(self) -> None:
        wsgi: Any = WSGIHandler()
        # With a bounded queue, a client that stops reading a static file would keep its thread.
        self._views: Any = WSGIMiddleware(wsgi, settings.AGENTOPS_HTTP_THREADS, send_queue_size=0)
        self._live_bodies = LiveBodies()

    def end_streams(self) -> None:
        self._live_bodies.close()

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket":
            return await send({"type": "websocket.close"})
        if (path := without_prefix(scope["path"])) != scope["path"]:
            # An `auth` handler may go by the path. Our pages, though, must link under the prefix.
            scope.update({"path": path} if is_protocol_path(path) else {"root_path": OWN_PREFIX})
        if (body := await read_body(scope, receive, send)) is None:
            return
        # Django would take a chunked body, which declares no length, for an empty one.
        framing = (b"content-length", b"transfer-encoding")
        headers = [header for header in scope["headers"] if header[0] not in framing]
        scope["headers"] = [*headers, (b"content-length", b"%d" % len(body))]

        async def replay() -> Message:
            return {"type": "http.request", "body": body}

        reply: list[Message] = []

        async def keep(message: Message) -> None:
            reply.append(message)

        with holding(len(body)):  # Its view may have acted, so the client must get the answer.
            await self._views(scope, replay, keep)
        try:
            async with droppable() as share:
                share.add(len(body) + sum(len(each.get("body", b"")) for each in reply))
                if LIVE_BODY in scope:  # It keeps its request, to ask the app's `auth` again.
                    share.add(PARSED_VALUE_BYTES * body.count(b","))
                else:
                    scope.pop(STILL_SIGNED_IN, None)
                await self._send(reply, scope, receive, send)
        except Dropped:
            logger.warning("A slow or waiting client is dropped. %s", _BUSY)

    async def _send(
        self, reply: list[Message], scope: Message, receive: Receive, send: Send
    ) -> None:
        head, *parts = reply
        await send(head)
        if live := scope.pop(LIVE_BODY, None):
            return await self._live_bodies.send(live, scope, receive, send)
        for part in parts:
            await send_in_parts(part.get("body", b""), send)
        await send({"type": "http.response.body"})


def without_prefix(path: str) -> str:
    return path.removeprefix(OWN_PREFIX) if path.startswith(f"{OWN_PREFIX}/") else path


async def read_body(scope: Message, receive: Receive, send: Send) -> bytes | None:
    """Here, so that a slow sender holds no thread. None if it is refused, or the client left."""
    limit, body = settings.AGENTOPS_MAX_BODY_BYTES, bytearray()
    size = int(dict(scope["headers"]).get(b"content-length", 0))
    try:
        async with droppable() as share:
            while size <= limit:
                async with asyncio.timeout(STALL_SECONDS):
                    message = await receive()
                if message["type"] != "http.request":
                    return None
                body += (part := message.get("body", b""))
                if not share.add(len(part)):
                    raise Dropped
                if (size := len(body)) <= limit and not message.get("more_body"):
                    return bytes(body)
        reply = _too_large(scope)
    except TimeoutError:
        reply = _stalled(scope)
    except Dropped:
        reply = error_response(scope["path"], 503, "unavailable", f"{_BUSY} Try again shortly.")
        reply["Retry-After"] = RETRY_AFTER_SECONDS
    await send_response(reply, send)
    return None


async def send_response(response: HttpResponse, send: Send) -> None:
    if response.content:
        response["Content-Length"] = len(response.content)
    headers = [(name.lower().encode(), value.encode("latin-1")) for name, value in response.items()]
    await send({"type": "http.response.start", "status": response.status_code, "headers": headers})
    await send({"type": "http.response.body", "body": response.content})


def _stalled(scope: Message) -> HttpResponse:
    message = f"No more of the body has arrived for {STALL_SECONDS} seconds."
    reply = error_response(scope["path"], 408, "body_timeout", message)
    reply["Connection"] = "close"
    return reply


def _too_large(scope: Message) -> HttpResponse:
    limit = settings.AGENTOPS_MAX_BODY_BYTES
    message = f"A request body may hold {limit} bytes (AGENTOPS_MAX_BODY_BYTES)."
    from observability.otlp import views as otlp

    if without_prefix(scope["path"]).strip("/") in (otlp.PATH, *otlp.VENDORS_PATHS):
        sent_as = dict(scope["headers"]).get(b"content-type", b"").decode("latin-1")
        return otlp.failure(sent_as, 413, message)
    return error_response(scope["path"], 413, "body_too_large", message)
