"""The manifest's `auth`, which signs in the app's own users and decides what they may do."""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable, Mapping
from functools import cache, reduce
from operator import and_, or_
from typing import Any

from django.db.models import JSONField, Q, Value
from django.db.models.fields.json import KeyTransform
from django.db.models.lookups import Exact
from django.utils.module_loading import import_string
from langgraph_sdk import Auth
from pydantic import BaseModel
from rest_framework.exceptions import APIException
from rest_framework.request import Request

from jobs.errors import Forbidden
from jobs.graphs.manifest_file import ManifestError
from jobs.graphs.run_config import SignedInUser
from jobs.graphs.server_config import server_config
from jobs.lib.db import release_connection
from jobs.lib.event_loop import shared_loop
from jobs.lib.jsonable import to_jsonable
from jobs.privacy.errors import describe_error
from jobs.services.permissions import Caller

logger = logging.getLogger(__name__)

HANDLER_SECONDS = 30


class AppRefusal(APIException):
    """With the status and the headers that the app's handler chose."""

    def __init__(self, status: int, detail: Any, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(str(detail))
        self.status_code, self.headers = status, dict(headers or {})


class WatchedMetadata(dict[str, Any]):
    """Tells what a handler has set, even to the value that the user sent."""

    def __init__(self, sent: Mapping[str, Any]) -> None:
        super().__init__(sent)
        self._sent, self._written = dict(sent), set[str]()

    def __setitem__(self, name: str, value: Any) -> None:
        self._written.add(name)
        super().__setitem__(name, value)

    def update(self, *others: Any, **named: Any) -> None:
        for name, value in dict(*others, **named).items():
            self[name] = value

    def set_by_handler(self, result: Mapping[str, Any]) -> dict[str, Any]:
        """`result` is this, or what the handler put in its place."""
        return {k: v for k, v in result.items() if k in self._written or self._sent.get(k) != v}


def app_auth() -> Auth | None:
    section = server_config().auth
    return _load(section.path, id(section)) if section else None


@cache
def _load(reference: str, manifest: int) -> Auth:
    try:
        auth = server_config().import_object(reference)
    except (Exception, SystemExit) as error:
        raise ManifestError(
            f'The manifest\'s "auth" failed to load: {describe_error(error)}'
        ) from error
    if not isinstance(auth, Auth) or auth._authenticate_handler is None:
        raise ManifestError(
            f'The manifest\'s "auth" must be a langgraph_sdk.Auth with an @auth.authenticate '
            f"handler, which {reference} is not."
        )
    return auth


def sign_in(auth: Auth, request: Request) -> Caller:
    handler: Any = auth._authenticate_handler
    available = _arguments(request)
    wanted = inspect.signature(handler).parameters
    arguments = {name: available[name]() for name in wanted if name in available}
    details = _details(_call(handler, arguments, refusal=401))
    if details.get("identity") in (None, "") or not details.get("is_authenticated", True):
        raise AppRefusal(401, "The app's auth did not recognise you.")
    return Caller(app_user_details=details | {"identity": str(details["identity"])})


def is_still_signed_in(auth: Auth, request: Request, caller: Caller) -> bool:
    """A handler that fails, as when its own service is away, has not said no."""
    try:
        now = sign_in(auth, request).details
    except AppRefusal as refusal:
        return refusal.status_code >= 500 or refusal.status_code == 429
    return now["identity"] == caller.app_user and all(
        each in (now.get("permissions") or ()) for each in caller.details.get("permissions") or ()
    )


def authorize(caller: Caller, resource: Any, action: Any, value: dict[str, Any]) -> Q:
    """The rows that the most specific handler allows. It may also change `value`.

    Our own users are not asked about: what they may see is theirs.
    """
    if not (caller.app_user_details and (auth := app_auth())):
        return Q()
    keys = ((resource, action), (resource, "*"), ("*", action))
    handlers = next((auth._handlers[key] for key in keys if key in auth._handlers), None)
    if not (handlers := handlers or auth._global_handlers):
        return Q()
    user: Any = SignedInUser(caller.app_user_details)
    context = Auth.types.AuthContext(
        user=user, permissions=user.permissions, resource=resource, action=action
    )
    verdict = _call(handlers[-1], {"ctx": context, "value": value}, refusal=403)
    if verdict is None or verdict is True:
        return Q()
    if not isinstance(verdict, Mapping):
        raise Forbidden("The app's auth does not allow this.")
    return _rows(to_jsonable(verdict))


def _rows(wanted: Mapping[str, Any]) -> Q:
    conditions = []
    for key, test in wanted.items():
        match key, test:
            case "$or" | "$and", [_, *_]:
                conditions.append(reduce(or_ if key == "$or" else and_, map(_rows, test)))
            case _, {"$contains": item} if len(test) == 1:
                conditions.append(
                    Q(metadata__contains={key: item if isinstance(item, list) else [item]})
                )
            case _, {"$eq": value} if len(test) == 1:
                conditions.append(_equals(key, value))
            case _, dict() if any(name.startswith("$") for name in test):
                logger.error("An auth handler returned a filter that is not known: %r", test)
                raise Forbidden("The app's auth returned a filter that is not known.")
            case _:
                conditions.append(_equals(key, test))
    return Q(*conditions)


def _equals(key: str, value: Any) -> Q:
    """Containment can use the index, and is the same as equality for all but lists and objects."""
    contains = Q(metadata__contains={key: value})
    if not isinstance(value, dict | list):
        return contains
    return contains & Q(Exact(KeyTransform(key, "metadata"), Value(value, JSONField())))


def _call(handler: Callable[..., Any], arguments: dict[str, Any], *, refusal: int) -> Any:
    """Whatever goes wrong, the request is refused."""

    async def awaited(result: Awaitable[Any]) -> Any:
        return await asyncio.wait_for(result, HANDLER_SECONDS)

    release_connection()
    try:
        result = handler(**arguments)
        if inspect.isawaitable(result):
            result = asyncio.run_coroutine_threadsafe(awaited(result), shared_loop()).result()
        return result
    except AssertionError as error:
        raise AppRefusal(refusal, str(error) or "The app's auth refused the request.") from None
    except Exception as error:
        # By name, as the SDK, Starlette and FastAPI each have their own.
        if any(kind.__name__ == "HTTPException" for kind in type(error).__mro__):
            named: Any = error
            raise AppRefusal(named.status_code, named.detail, named.headers) from None
        logger.exception("A handler of the manifest's auth failed.")
        raise AppRefusal(500, "The app's auth failed. The server's log has the cause.") from None


def _arguments(request: Request) -> dict[str, Callable[[], Any]]:
    """What `authenticate` may ask for, by the names of its parameters."""
    headers = {
        name.lower().encode("latin-1"): value.encode("latin-1")
        for name, value in request.headers.items()
    }
    return {
        "authorization": lambda: request.headers.get("Authorization"),
        "headers": lambda: headers,
        "method": lambda: request.method,
        "path": lambda: request.path,
        "path_params": lambda: dict(request.parser_context["kwargs"]),
        "query_params": request.query_params.dict,
        "body": lambda: request.data,
        "scopes": list,
        "request": lambda: _starlette_request(request),
    }


def _starlette_request(request: Request) -> Any:
    """Django's is much like it, and serves where the app has no Starlette."""
    try:
        starlette_request = import_string("starlette.requests.Request")
    except ImportError:
        return request._request
    body = request.body

    async def receive() -> dict[str, Any]:
        return {"type": "http.request", "body": body}

    return starlette_request(request.META["asgi.scope"], receive)


def _details(user: Any) -> dict[str, Any]:
    if isinstance(user, str):
        return {"identity": to_jsonable(user)}
    if not isinstance(user, Mapping):
        names = ("identity", "display_name", "is_authenticated", "permissions")
        own = dict(user) if isinstance(user, BaseModel) else getattr(user, "__dict__", {})
        user = {name: value for name, value in own.items() if not name.startswith("_")} | {
            name: getattr(user, name) for name in names if hasattr(user, name)
        }
    return dict(to_jsonable(user))
