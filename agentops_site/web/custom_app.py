"""Serves the manifest's `http.app` beside our routes.

The app runs on the graphs' event loop, so a route that blocks holds up neither the console nor the
health check. It sees every request but those for the console and for our own API.
"""

import asyncio
from collections.abc import Callable
from io import BytesIO
from types import SimpleNamespace
from typing import Any

from a2wsgi.wsgi import build_environ
from django.core.handlers.wsgi import WSGIRequest
from django.http import HttpResponse
from django.utils.module_loading import import_string
from rest_framework.request import Request
from rest_framework.response import Response

from jobs.agent_server.base import ProtocolView
from jobs.agent_server.cors import cross_origin_headers, is_allowed_origin
from jobs.agent_server.paths import OWN_PREFIX, is_protocol_path
from jobs.graphs.run_config import SignedInUser
from jobs.graphs.server_config import server_config
from jobs.http import IN_PROCESS_CALLER
from jobs.lib.asgi import App, Message, Receive, Send, on_loop, replaying
from jobs.lib.event_loop import shared_loop
from jobs.metering.outside import unseen_caller
from jobs.runtime.custom_app import start_app, stop_app
from jobs.runtime.own_address import subject_of
from jobs.runtime.own_server import beside_app

from .application import Application, read_body, send_response, without_prefix
from .clashes import claims, is_reserved, our_route

# In the scope of a request that came by `OWN_PREFIX`, which no route of the app may take.
_NAMES_OURS = "agentops.names_ours"
# In the scope of a request that the app sees: its `_Ending`.
_ENDING = "agentops.ending"


class WithCustomApp:
    def __init__(self, app: Any, ours: Application) -> None:
        self._app, self._ours, self._http = app, ours, server_config().http
        self._state: Message = {}
        self._is_ready = asyncio.Event()
        self._has_middleware = bool(app.user_middleware)
        # The last in the list is the innermost. Starlette is there, since the app is made of it.
        innermost = import_string("starlette.middleware.Middleware")(self._before_router)
        app.user_middleware.append(innermost)
        app.middleware_stack = None

    async def start(self, is_given_up: Callable[[], bool]) -> None:
        """Once the server listens, so that the lifespan can call it."""
        beside_app[:] = [on_loop(self._ours, asyncio.get_running_loop())]
        started = asyncio.wrap_future(await asyncio.to_thread(start_app))
        while not (started.done() or is_given_up()):
            await asyncio.wait([started], timeout=0.25)
        if started.done():
            self._state = started.result()
            self._is_ready.set()

    async def stop(self) -> None:
        await asyncio.to_thread(stop_app)
        beside_app.clear()

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        path = without_prefix(scope["path"])
        if path != scope["path"] and is_protocol_path(path):
            raw_path = scope["raw_path"].removeprefix(OWN_PREFIX.encode())
            scope = scope | {"path": path, "raw_path": raw_path, _NAMES_OURS: True}
        if is_reserved(scope["path"]) or (self._is_ours(scope) and not self._is_wrapped(scope)):
            return await self._ours(scope, receive, send)
        if scope["type"] == "http":
            if (body := await read_body(scope, receive, send)) is None:
                return
            receive, headers = replaying(body, receive), _headers(scope)
            if is_allowed_origin(headers.get("origin", "")):
                granted = cross_origin_headers(scope["method"], headers)
                if _asked_method(scope):
                    return await send_response(HttpResponse(status=204, headers=granted), send)
                send = _adding(granted, send)
        if not subject_of(_headers(scope).get("x-api-key", "")):  # That may be the lifespan's.
            await self._is_ready.wait()
        unseen_caller.set("the manifest's app")
        app = self._app
        if self._http.middleware_order == "auth_first":
            app = self._signing_in(app)
        ending = _Ending()
        scope = scope | {"state": dict(self._state), _ENDING: ending}
        await on_loop(app, shared_loop())(scope, receive, ending.passing_to(send))

    def _is_ours(self, scope: Message) -> bool:
        if scope["type"] != "http" or _NAMES_OURS in scope:
            return bool(scope["type"] == "http")
        method = _asked_method(scope) or scope["method"]
        return bool(our_route(scope["path"])) and not claims(self._app, scope | {"method": method})

    def _is_wrapped(self, scope: Message) -> bool:
        return self._has_middleware and is_protocol_path(scope["path"])

    def _before_router(self, app: App) -> App:
        """Asks again whose request it is, as a middleware may have changed its path."""
        own_routes = app if self._http.middleware_order == "auth_first" else self._signing_in(app)

        async def choose(scope: Message, receive: Receive, send: Send) -> None:
            if scope["type"] == "lifespan":
                await app(scope, receive, send)
            elif is_protocol_path(scope["path"]) and self._is_ours(scope):
                await scope.get(_ENDING, _Ending()).watch(beside_app[0], scope, receive, send)
            else:
                await own_routes(scope, receive, send)

        return choose

    def _signing_in(self, app: App) -> App:
        async def sign_in(scope: Message, receive: Receive, send: Send) -> None:
            route = our_route(scope["path"]) if self._is_ours(scope) else None
            if route:
                is_open = not getattr(route.func, "cls", ProtocolView).authentication_classes
            else:
                is_open = not self._http.enable_custom_route_auth
            if is_open:
                return await app(scope, receive, send)
            body: bytes | None = b""
            if scope["type"] == "http":
                body = await read_body(scope, receive, send)
                receive = replaying(body or b"", receive)
            if body is None:
                return
            reply = await asyncio.to_thread(_sign_in, scope, body, route.kwargs if route else {})
            if reply.status_code == 204:
                await app(scope, receive, send)
            elif scope["type"] == "http":
                await send_response(reply, send)
            else:
                await send({"type": "websocket.close", "code": 1008})

        async def unless_preflight(scope: Message, receive: Receive, send: Send) -> None:
            # A browser sends one with no credentials. It must not reach a route that takes OPTIONS.
            is_open = _asked_method(scope) and not claims(self._app, scope)
            await (app if is_open else sign_in)(scope, receive, send)

        return unless_preflight


class _Ending:
    """Keeps a reply of ours broken off. Starlette's middleware would end it as if it were whole."""

    def __init__(self) -> None:
        self._is_broken_off = False

    async def watch(self, ours: App, scope: Message, receive: Receive, send: Send) -> None:
        self._is_broken_off = is_open = False

        async def noting(message: Message) -> None:
            nonlocal is_open
            is_open = not _is_last(message)
            await send(message)

        try:
            await ours(scope, receive, noting)
        except asyncio.CancelledError:  # By a middleware, which has an answer of its own.
            is_open = False
            raise
        finally:
            self._is_broken_off = is_open

    def passing_to(self, send: Send) -> Send:
        async def pass_on(message: Message) -> None:
            if not self._is_broken_off:
                await send(message)
            elif message["type"] == "http.response.start":
                headers = [each for each in message["headers"] if each[0] != b"content-length"]
                await send(message | {"headers": headers})
            elif not _is_last(message):
                await send(message)

        return pass_on


def _is_last(message: Message) -> bool:
    return message["type"] == "http.response.body" and not message.get("more_body")


class _SignInView(ProtocolView):
    """Signs in as the protocol's routes do, and leaves the user where Starlette looks."""

    throttle_classes = ()

    def get(self, request: Request, **path_params: Any) -> Response:
        scope, user = request.META["asgi.scope"], SignedInUser(self.caller.details)
        scope.update(user=user, auth=SimpleNamespace(scopes=user.permissions))
        if self.caller.app_user:  # So that the app's handler is asked only once.
            scope[IN_PROCESS_CALLER] = self.caller
        return Response(status=204)

    post = put = patch = delete = options = get  # type: ignore[assignment]


def _sign_in(scope: Message, body: bytes, path_params: Message) -> Any:
    as_http: Any = {"method": "GET", "http_version": "1.1"} | scope
    environ: Any = build_environ(as_http, BytesIO(body))  # type: ignore[arg-type]
    environ |= {"asgi.scope": scope, "CONTENT_LENGTH": str(len(body))}
    reply: Any = _SignInView.as_view()(WSGIRequest(environ), **path_params)
    return reply.render()


def _headers(scope: Message) -> dict[str, str]:
    return {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}


def _asked_method(scope: Message) -> str:
    """Of a browser's preflight request."""
    is_options = scope.get("method") == "OPTIONS"
    return _headers(scope).get("access-control-request-method", "") if is_options else ""


def _adding(granted: dict[str, str], send: Send) -> Send:
    async def send_with_headers(message: Message) -> None:
        headers = list(message.get("headers", ()))
        is_granted = any(name.lower() == b"access-control-allow-origin" for name, _ in headers)
        if message["type"] == "http.response.start" and not is_granted:
            added = [(name.encode(), value.encode("latin-1")) for name, value in granted.items()]
            message = message | {"headers": headers + added}
        await send(message)

    return send_with_headers
