"""Meters LangChain's embeddings, which have no callbacks and return no usage."""

from functools import cache, partial
from typing import Any

from langchain_core.embeddings import Embeddings

from jobs.costs.bills import Bill
from jobs.costs.model_request import Request
from jobs.costs.prices import provider_at
from jobs.costs.tokens import estimate
from jobs.metering.model_call import ModelCall, current_call
from jobs.metering.ownership import payer_here
from jobs.metering.wrapping import Method, wrap_subclasses

# The trace shows how a batch begins.
SHOWN_TEXTS = 20
_NAME_FIELDS = ("model", "model_name", "model_id")


class EmbeddingCall(ModelCall):
    embeddings: Embeddings

    def read(self, results: list[Any]) -> tuple[Bill | None, Any, str]:
        return Bill() if results else None, None, ""


@cache
def install() -> None:
    methods = {"embed_documents": _metered, "embed_query": _metered}
    wrap_subclasses(Embeddings, methods | {f"a{name}": _ametered for name in methods})


def _metered(method: Method) -> Method:
    def embed(*args: Any, **kwargs: Any) -> Any:
        call = _call(method, args, kwargs)
        return call.make() if call else method(*args, **kwargs)

    return embed


def _ametered(method: Method) -> Method:
    async def embed(*args: Any, **kwargs: Any) -> Any:
        call = _call(method, args, kwargs)
        return await (call.amake() if call else method(*args, **kwargs))

    return embed


def _call(method: Method, args: Any, kwargs: dict[str, Any]) -> EmbeddingCall | None:
    outer, embeddings = current_call.get(), args[0]
    if isinstance(outer, EmbeddingCall) and outer.embeddings is embeddings:
        return None
    texts = args[1] if len(args) > 1 else kwargs.get("texts") or kwargs.get("text") or []
    kind = type(embeddings).__name__
    names = [getattr(embeddings, field, None) for field in _NAME_FIELDS]
    url = str(getattr(embeddings, "openai_api_base", None) or "")
    request = Request(
        model=next((name for name in names if name and isinstance(name, str)), kind),
        provider=provider_at(url) or kind.lower().removesuffix("embeddings"),
        parts=(estimate(texts),),
        can_be_limited=False,
        url=url,
        is_embedding=True,
    )
    shown = texts[:SHOWN_TEXTS] if isinstance(texts, list) else texts
    call = EmbeddingCall(payer_here(), request, prompt=shown)
    call.embeddings = embeddings
    call.send = partial(method, *args, **kwargs)  # type: ignore[method-assign]
    return call
