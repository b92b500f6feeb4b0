"""The ASGI application that `serve` runs."""

import asyncio
from typing import Any

from a2wsgi import WSGIMiddleware
from django.conf import settings
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse

from jobs.agent_server.paths import OWN_PREFIX, is_protocol_path
from jobs.http import LIVE_BODY
from jobs.lib.asgi import Message, Receive, Send

from .errors import error_response
from .live import LiveBodies, send_in_parts

# A client that sends none of its body for this long, or takes none of a reply, is dropped.
STALL_SECONDS = 60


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

        async def send_head(message: Message) -> None:
            if message["type"] == "http.response.start":
                await send(message)
            elif LIVE_BODY not in scope:
                await send_in_parts(message.get("body", b""), send)
                if not message.get("more_body"):
                    await send({"type": "http.response.body"})

        await self._views(scope, replay, send_head)
        if live := scope.get(LIVE_BODY):
            await self._live_bodies.send(live, scope, receive, send)


def without_prefix(path: str) -> str:
    return path.removeprefix(OWN_PREFIX) if path.startswith(f"{OWN_PREFIX}/") else path


async def read_body(scope: Message, receive: Receive, send: Send) -> bytes | None:
    """Here, so that a slow sender holds no thread. None if it is refused, or the client left."""
    limit, body = settings.AGENTOPS_MAX_BODY_BYTES, bytearray()
    size = int(dict(scope["headers"]).get(b"content-length", 0))
    while size <= limit:
        try:
            async with asyncio.timeout(STALL_SECONDS):
                message = await receive()
        except TimeoutError:
            await _refuse_stalled(scope, send)
            return None
        if message["type"] != "http.request":
            return None
        body += message.get("body", b"")
        if (size := len(body)) <= limit and not message.get("more_body"):
            return bytes(body)
    await _refuse_body(scope, send)
    return None


async def send_response(response: HttpResponse, send: Send) -> None:
    if response.content:
        response["Content-Length"] = len(response.content)
    headers = [(name.lower().encode(), value.encode("latin-1")) for name, value in response.items()]
    await send({"type": "http.response.start", "status": response.status_code, "headers": headers})
    await send({"type": "http.response.body", "body": response.content})


async def _refuse_stalled(scope: Message, send: Send) -> None:
    message = f"No more of the body has arrived for {STALL_SECONDS} seconds."
    reply = error_response(scope["path"], 408, "body_timeout", message)
    reply["Connection"] = "close"
    await send_response(reply, send)


async def _refuse_body(scope: Message, send: Send) -> None:
    limit = settings.AGENTOPS_MAX_BODY_BYTES
    message = f"A request body may hold {limit} bytes (AGENTOPS_MAX_BODY_BYTES)."
    from observability.otlp import views as otlp

    if without_prefix(scope["path"]).strip("/") in (otlp.PATH, *otlp.VENDORS_PATHS):
        sent_as = dict(scope["headers"]).get(b"content-type", b"").decode("latin-1")
        reply = otlp.failure(sent_as, 413, message)
    else:
        reply = error_response(scope["path"], 413, "body_too_large", message)
    await send_response(reply, send)
