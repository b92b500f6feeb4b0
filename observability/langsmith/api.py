"""The SDK's client, set up to try once, send only what it is given, and fail in one way."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from django.conf import settings

from jobs.lib.db import release_connection
from jobs.outbox import http
from jobs.outbox.channels import DeliveryError

if TYPE_CHECKING:
    from langsmith import Client
    from requests import Response

TIMEOUT_MS = (5_000, 20_000)
PAGE_SIZE = 100

Json = dict[str, Any]

# The SDK logs each failure at length, with part of the key. Our callers report it once.
_in_call = ContextVar("in_call", default=False)
logging.getLogger("langsmith.client").addFilter(lambda record: not _in_call.get())
# A self-hosted server may need no key, and the hosted one says so itself.
warnings.filterwarnings("ignore", message="API key must be provided")


class LangSmithError(DeliveryError):
    """`status` is None where LangSmith gave no answer."""

    def __init__(self, reason: str, *, status: int | None = None, retry_after: float | None = None):
        refused = status is not None and http.is_permanent(status)
        super().__init__(reason, permanent=refused, retry_after=retry_after)
        self.status = status


class Api:
    """One thread's connection. It makes no request of its own accord."""

    def __init__(self) -> None:
        # Slow to import, and a process that never talks to LangSmith does not need it.
        from langsmith import Client
        from urllib3 import Retry

        self._response: Response | None = None
        self._dropped: list[Exception] = []
        self._client = Client(
            api_url=settings.LANGSMITH_ENDPOINT,
            api_key=settings.LANGSMITH_API_KEY,
            workspace_id=str(settings.LANGSMITH_WORKSPACE_ID or ""),
            timeout_ms=TIMEOUT_MS,
            retry_config=Retry(0, read=False, respect_retry_after_header=False),
            info={},
            auto_batch_tracing=False,
            tracing_error_callback=self._dropped.append,
            # The SDK would read these from the environment; sampling and hiding are done here.
            tracing_mode="langsmith",
            tracing_sampling_rate=1,
            hide_inputs=False,
            hide_outputs=False,
            hide_metadata=False,
            omit_traced_runtime_info=True,
        )
        self._client.session.hooks["response"].append(self._remember)
        # A redirect would take the key along to any host.
        self._client.session.max_redirects = 0

    def __enter__(self) -> "Api":
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._client.close()

    @contextmanager
    def sdk(self) -> Iterator["Client"]:
        """The client, for calls whose failures become `LangSmithError`."""
        from langsmith.utils import LangSmithError as SdkError

        release_connection()
        self._response = None
        self._dropped.clear()
        quiet = _in_call.set(True)
        try:
            yield self._client
        except (SdkError, OSError, ValueError) as error:
            raise self._explain(error) from None
        finally:
            _in_call.reset(quiet)

    def request(self, method: Any, path: str, *, json: Any = None, **params: Any) -> Any:
        """For routes that the SDK wraps only for async callers, or without an argument we need."""
        given = {name: value for name, value in params.items() if value not in (None, "")}
        with self.sdk() as client:
            response = client.request_with_retries(method, path, json=json, params=given)
            return response.json() if response.content else None

    def pages(self, path: str, **params: Any) -> Iterator[Json]:
        offset = 0
        while True:
            page = self.request("GET", path, offset=offset, limit=PAGE_SIZE, **params)
            yield from page
            if len(page) < PAGE_SIZE:
                return
            offset += len(page)

    def ingest(self, *, create: Sequence[Json] = (), update: Sequence[Json] = ()) -> bool:
        """False if LangSmith answered that it already has one of the runs."""
        with self.sdk() as client:
            client.multipart_ingest(create=list(map(dict, create)), update=list(map(dict, update)))
            if self._dropped:  # The SDK does not raise for a batch that it gave up on.
                raise self._dropped[0]
        return self._response is None or self._response.status_code != 409

    def _remember(self, response: "Response", **kwargs: Any) -> None:
        self._response = response

    def _explain(self, error: Exception) -> LangSmithError:
        host, response = urlsplit(settings.LANGSMITH_ENDPOINT).hostname, self._response
        if response is None:
            if "timed out" in str(error).lower():
                return LangSmithError(f"{host} did not answer in time.")
            return LangSmithError(f"Could not reach {host}. Check LANGSMITH_ENDPOINT.")
        if response.status_code < 300:
            return LangSmithError(f"{host} gave an answer that is not LangSmith's.")
        detail = http.excerpt(response.content, hiding=[settings.LANGSMITH_API_KEY])
        if response.status_code in (401, 403):
            detail += " Check LANGSMITH_API_KEY, LANGSMITH_WORKSPACE_ID and LANGSMITH_ENDPOINT."
        return LangSmithError(
            f"{host} answered {response.status_code}: {detail}".removesuffix(": "),
            status=response.status_code,
            retry_after=http.retry_after(response.headers),
        )


@contextmanager
def unless_already_there() -> Iterator[None]:
    """Around a request that creates something under an id of ours: a 409 means that it is done."""
    try:
        yield
    except LangSmithError as error:
        if error.status != 409:
            raise
