"""The one place where AgentOps builds a chat model."""

import math
import os
import re
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from django.conf import settings

from jobs.costs.model_names import split_model_name
from jobs.graphs.structured_output import REASONING_TOKENS, reasons_by_default
from jobs.models import Job

if TYPE_CHECKING:
    from langchain_core.language_models import BaseChatModel

DEFAULT_OUTPUT_TOKENS = 1000
_OPENAI_MODEL = re.compile(r"(.*/)?(ft:)?(gpt-(?!oss)|chatgpt|o\d)")


def correlation_tags(job: Job) -> list[str]:
    return [f"job:{job.pk}", f"graph:{job.graph}"]


def chat_model(
    name: str, *, job: Job | None = None, max_tokens: int = DEFAULT_OUTPUT_TOKENS
) -> "BaseChatModel":
    """A model with a timeout, retries and an output limit, whose calls name their job."""
    model = _client(name, max_tokens)
    if max_tokens < REASONING_TOKENS and reasons_by_default(model):
        model = _client(name, REASONING_TOKENS)
    if job is None:
        return model
    metadata = {**(model.metadata or {}), "job_id": str(job.pk)}
    return model.model_copy(update={"tags": correlation_tags(job), "metadata": metadata})


@lru_cache(maxsize=32)
def _client(name: str, max_tokens: int) -> "BaseChatModel":
    """Kept, so that jobs share its connections."""
    # Slow to import, and a stack with no model never needs it.
    from langchain.chat_models import init_chat_model  # noqa: PLC0415

    options = _options(name, max_tokens) | settings.AGENTOPS_MODEL_OPTIONS.get(name, {})
    model: BaseChatModel = init_chat_model(name, **options)
    return model


def _options(name: str, max_tokens: int) -> dict[str, Any]:
    provider, model = split_model_name(name)
    seconds = settings.AGENTOPS_MODEL_TIMEOUT_SECONDS
    if provider == "ollama":
        return {"num_predict": max_tokens, "client_kwargs": {"timeout": seconds}}
    options: dict[str, Any] = {"timeout": seconds, "max_retries": settings.AGENTOPS_MODEL_RETRIES}
    if provider == "openrouter":
        options["timeout"] = int(seconds * 1000)
    elif provider.startswith("bedrock"):
        options["timeout"] = math.ceil(seconds)
    has_own_server = os.environ.get("OPENAI_BASE_URL") or os.environ.get("OPENAI_API_BASE")
    if provider == "openai" and has_own_server and not _OPENAI_MODEL.match(model):
        # The client would rename it to `max_completion_tokens`, which Ollama ignores.
        return options | {"extra_body": {"max_tokens": max_tokens}}
    return options | {"max_tokens": max_tokens}
