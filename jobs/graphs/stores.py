"""Gives each owner their store, set up as the manifest says."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from functools import cache, partial
from typing import Any

from django.conf import settings
from langgraph.store.base import TTLConfig, ensure_embeddings

import jobs.metering  # noqa: F401 (the API embeds too, with no graph loaded)
from jobs.errors import BudgetExceeded
from jobs.graphs.server_config import server_config
from jobs.graphs.spare_connections import keep_connections_apart
from jobs.lib.event_loop import is_on_loop, shared_loop, spare_loop
from jobs.models.store_item import APP_USER_PREFIX, store_scope
from jobs.privacy.errors import describe_error
from jobs.storage.namespaces import joined
from jobs.storage.store import SemanticIndex, Store
from jobs.storage.store_reach import MayGet, StoreReach

_off_the_loop: set[Any] = set()


class EmbeddingFailed(Exception):
    """The model of the manifest's `store.index` could not be loaded, or gave no usable answer."""


def open_store(
    scope: str,
    check_lease: Callable[[], None] | None = None,
    *,
    of_all_app_users: bool = False,
    may_get: MayGet | None = None,
    identity: str = "",
    job_id: str = "",
) -> Store:
    """With the `identity` of its app user, it has what the manifest's app has written for them."""
    config = server_config().store
    ttl = TTLConfig(default_ttl=config.ttl.default_ttl, refresh_on_read=config.ttl.refresh_on_read)
    index = None
    if section := config.index:
        index = SemanticIndex(
            name=f"{section.embed}/{section.dims}",
            fields=section.fields or ["$"],
            embed_documents=lambda texts: _embed("documents", texts),
            embed_query=lambda text: _embed("query", text),
        )
    is_theirs = scope.startswith(APP_USER_PREFIX) and scope == store_scope(None, identity)
    named = identity if is_theirs and server_config().http.app else ""
    reach = StoreReach(scope, shared_namespaces(), of_all_app_users, may_get, named)
    return Store(reach, index=index, ttl=ttl, check_lease=check_lease, job_id=job_id)


def shared_namespaces() -> dict[str, bool]:
    """Each as it is stored, and whether everyone may write there."""
    return {joined(each.namespace): each.write for each in server_config().store.shared}


def _embed(what: str, texts: Any) -> Any:
    section = server_config().store.index
    assert section
    try:
        model = _embeddings(section.embed, id(section))
        if inspect.iscoroutinefunction(getattr(model, "afunc", None)):
            vectors = _awaited(partial(getattr(model, f"aembed_{what}"), texts), model)
        else:
            vectors = getattr(model, f"embed_{what}")(texts)
    except BudgetExceeded:
        raise
    except Exception as error:
        raise EmbeddingFailed(f"The store's embedding failed: {describe_error(error)}") from error
    dims = len(vectors if what == "query" else vectors[0])
    if section.dims not in (None, dims):
        raise EmbeddingFailed(
            f'The manifest\'s "store.index.dims" is {section.dims}, and its model gives {dims}.'
        )
    return vectors


def _awaited(embed: Callable[[], Awaitable[Any]], model: Any) -> Any:
    """On the shared loop, whose clients it may use, until a blocking call there needs it.

    From then on it stays on the spare loop, since some clients belong to one loop.
    """

    def run(loop: asyncio.AbstractEventLoop, seconds: float | None) -> Any:
        return asyncio.run_coroutine_threadsafe(asyncio.wait_for(embed(), seconds), loop).result()

    if is_on_loop():
        _off_the_loop.add(model)
    if model not in _off_the_loop:
        return run(shared_loop(), None)
    keep_connections_apart()
    # It may be waiting for the loop that it holds up.
    return run(spare_loop(), settings.AGENTOPS_MODEL_TIMEOUT_SECONDS)


@cache
def _embeddings(embed: str, manifest: int) -> Any:
    """`provider:model`, or a file's function or `Embeddings`. Made when it is first needed."""
    location = embed.rpartition(":")[0]
    is_code = location.endswith(".py") or ("." in location and ":" not in location)
    return ensure_embeddings(server_config().import_object(embed) if is_code else embed)
