"""Lets `get_client()` reach this server: from a graph as the job's owner, and from the manifest's
app as the app's account.

With no URL, the request is served in this process, so it needs no address and no token. A client
with a URL goes over the network, and names the job in a header.
"""

import asyncio
import os
import re
from collections import deque
from contextlib import suppress
from contextvars import Context, ContextVar
from functools import cache
from typing import Any, cast

import httpx
from django.conf import settings
from django.contrib.auth.models import User
from django.utils.module_loading import import_string
from langgraph_sdk._async import client as sdk_client

from jobs.graphs.manifest_file import ManifestError
from jobs.graphs.reading import is_reading
from jobs.graphs.run_config import JOB_HEADER, signed_id
from jobs.graphs.server_config import server_config
from jobs.http import IN_PROCESS_CALLER, IN_PROCESS_JOB
from jobs.lib.asgi import App, on_loop, response_of
from jobs.lib.db import released_connection
from jobs.lib.event_loop import on_chosen_context, shared_loop
from jobs.metering.ownership import current_meter, meter_here, passed_to_threads
from jobs.metering.wrapping import Method, wrap_methods
from jobs.models import Job, Purpose
from jobs.models.store_item import APP_ACCOUNT
from jobs.runtime import own_address
from jobs.runtime.current import current_job
from jobs.runtime.recorder import Recorder
from jobs.services.permissions import Caller, app_user_in

_NEW_RUN = re.compile(r"/runs(/wait|/stream|/batch)?$")

in_apps_lifespan: ContextVar[bool] = ContextVar("in_apps_lifespan", default=False)
# Of a task that a graph has given an empty context. It may outlive the job.
_started_by: ContextVar[Job | None] = ContextVar("started_by", default=None)
# Our routes, in a process that serves the manifest's app beside them.
beside_app: list[App] = []


def connect_sdk() -> None:
    """Before any of the user's code is imported, since it may make its client then."""
    # Or the SDK would import LangGraph's own server, where that is installed.
    os.environ["__LANGGRAPH_DEFER_LOOPBACK_TRANSPORT"] = "true"
    vars(sdk_client).update(
        get_asgi_transport=lambda: _Transport,
        _registered_transports=deque(maxlen=0),  # The SDK would keep every one for ever.
    )
    builders = ("build_request", "_build_redirect_request")
    wrap_methods(httpx._client.BaseClient, dict.fromkeys(builders, _naming_the_sender))
    on_chosen_context.add(_pass_on_sender)
    passed_to_threads.update((is_reading, in_apps_lifespan))
    with suppress(ManifestError):  # The checks report it.
        if server_config().http.app:
            own_address.offer_stand_in()


def bearer_of(token: str) -> tuple[Caller, str] | None:
    """The caller and the signed job of one of `own_address`'s tokens."""
    subject = own_address.subject_of(token)
    if subject == APP_ACCOUNT:
        return _account(), ""
    job = Job.objects.filter(pk=subject).defer("output").first() if subject else None
    return (caller, signed_id(job)) if job and (caller := _caller_of(job)) else None


def _naming_the_sender(method: Method) -> Method:
    def build_request(*args: Any, **kwargs: Any) -> httpx.Request:
        request: httpx.Request = method(*args, **kwargs)
        is_sdk = request.headers.get("User-Agent", "").startswith("langgraph-sdk")
        if is_sdk and isinstance(recorder := meter_here(), Recorder):
            if _needs_lease(request):
                recorder.check_may_send()
            request.headers[JOB_HEADER] = signed_id(recorder.job)
            if request.method == "POST" and _NEW_RUN.search(request.url.path):
                recorder.expect_child()
        if "x-api-key" in request.headers:
            if own_address.asks_for_token(request) and ((job := _job_here()) or _is_apps_code()):
                subject = str(job.pk) if job else APP_ACCOUNT
                request.headers["x-api-key"] = own_address.token_for(subject)
            own_address.take_back_keys(request)
        return request

    return build_request


def _needs_lease(request: httpx.Request) -> bool:
    """A step that is stopped may still cancel the runs that it has started."""
    return request.method != "GET" and not request.url.path.endswith("/cancel")


class _Transport(httpx.AsyncBaseTransport):
    def __init__(self, **for_langgraphs_server: Any) -> None:
        pass

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        if job := _job_here():
            caller = await asyncio.to_thread(released_connection()(_caller_of), job)
        else:
            caller = _account() if _is_apps_code() else None
        if caller is None:
            raise RuntimeError(
                "get_client() with no url reaches AgentOps only from the manifest's app, or from a "
                "running job that has an active owner and is no eval. Elsewhere, give it a url and "
                "an api_key."
            )
        if _needs_lease(request) and isinstance(meter := meter_here(), Recorder):
            await asyncio.to_thread(meter.check_may_send)  # On the loop, it could not ask.
        if "/runs" in request.url.path and isinstance(recorder := current_meter.get(), Recorder):
            await asyncio.to_thread(recorder.lend_allowance)
        own = {IN_PROCESS_CALLER: caller, IN_PROCESS_JOB: job and signed_id(job), "scheme": "https"}
        request.headers["Host"] = "localhost"
        return await response_of(beside_app[0] if beside_app else _application(), request, own)


@cache
def _application() -> App:
    return on_loop(import_string(settings.AGENTOPS_APPLICATION)(), shared_loop())


def _job_here() -> Job | None:
    meter = meter_here()
    return current_job.get() or (meter.job if isinstance(meter, Recorder) else _started_by.get())


def _pass_on_sender(context: Context) -> None:
    for variable, value in ((_started_by, _job_here()), (is_reading, is_reading.get())):
        if value and variable not in context:
            context.run(cast(Any, variable).set, value)


def _is_apps_code() -> bool:
    """A graph's code is not, also when it runs for a read or an edit."""
    return (bool(beside_app) or in_apps_lifespan.get()) and not is_reading.get()


def _account() -> Caller:
    return Caller(app_user_details={"identity": APP_ACCOUNT})


def _caller_of(job: Job) -> Caller | None:
    if job.purpose == Purpose.EVAL:
        return None
    if job.app_user:
        return app_user_in(job, job.works_for)
    owner = User.objects.filter(pk=job.owner_id or 0, is_active=True).first()
    return Caller(owner) if owner else None
