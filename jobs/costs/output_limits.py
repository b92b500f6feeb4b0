"""Finds and lowers a call's output limit, under whichever name its client has for it."""

import runpy
from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

# In the order in which one is chosen for a call that has none.
LIMIT_NAMES = (
    "max_output_tokens",
    "max_tokens",
    "max_completion_tokens",
    "num_predict",
    "max_new_tokens",
    "maxTokens",
    "maxOutputTokens",
)
# Options that hold more options.
_GROUPS = (
    "model_kwargs",
    "extra_body",
    "options",
    "generation_config",
    "inference_config",
    "inferenceConfig",
    "additional_model_request_fields",
    "thinking_config",
)
_THINKING_PLACES = ("thinking", "reasoning", "additional_model_request_fields", "extra_body")
# Anthropic refuses a thinking budget below this, and one that is not below the limit.
LEAST_THINKING_TOKENS = 1024


def find_limit(options: Mapping[str, Any]) -> int | None:
    limits = [options.get(name) for name in LIMIT_NAMES]
    limits += [find_limit(group) for group in map(options.get, _GROUPS) if isinstance(group, dict)]
    return max(filter(_is_count, limits), default=None)  # type: ignore[type-var]


def longest_reply(model: str) -> int | None:
    """The output limit of an OpenAI model, which its own SDK and gateways do not state."""
    return _openai_profiles().get(model.removeprefix("openai/"), {}).get("max_output_tokens")


def has_thinking_budget(options: Mapping[str, Any]) -> bool:
    return bool(lowered({name: options.get(name) for name in _THINKING_PLACES}, 1))


def thinking_tokens(options: Mapping[str, Any]) -> int:
    """The thinking budget, which `lowered` reduces for any limit that is not above it."""
    found = [options.get("thinking_budget")]
    for name, value in options.items():
        if name in ("thinking", "reasoning") and isinstance(value, dict):
            found.append(value.get("budget_tokens", value.get("max_tokens")))
        elif name in _GROUPS and isinstance(value, dict):
            found.append(thinking_tokens(value))
    return max(filter(_is_count, found), default=0)  # type: ignore[type-var, return-value]


def lowered(options: Mapping[str, Any], limit: int) -> dict[str, Any]:
    """The options that must change, so that no limit or thinking budget is above `limit`."""
    changes: dict[str, Any] = {}
    for name, value in options.items():
        if name in LIMIT_NAMES and _is_count(value) and value > limit:
            changes[name] = limit
        elif name == "thinking_budget" and _is_count(value) and value >= limit:
            changes[name] = max(limit // 2, min(value, 512))
        elif not isinstance(value, dict):
            continue
        elif name in ("thinking", "reasoning"):
            changes[name] = _thinking_within(value, limit)
        elif name in _GROUPS:
            changes[name] = value | lowered(value, limit)
    return {name: value for name, value in changes.items() if value != options[name]}


def without_empty_limits(options: Mapping[str, Any]) -> dict[str, Any]:
    """A call's `max_tokens=None` would take the place of the limit that its model is given."""
    return {k: v for k, v in options.items() if k not in LIMIT_NAMES or _is_count(v)}


def _thinking_within(thinking: dict[str, Any], limit: int) -> dict[str, Any]:
    name = "budget_tokens" if "budget_tokens" in thinking else "max_tokens"
    if not _is_count(thinking.get(name)) or thinking[name] < limit:
        return thinking
    if limit > LEAST_THINKING_TOKENS:
        return thinking | {name: max(limit // 2, LEAST_THINKING_TOKENS)}
    return {"type": "disabled"} if name == "budget_tokens" else {"effort": "low"}


@cache
def _openai_profiles() -> Mapping[str, Mapping[str, int]]:
    """Read as a file, since importing the package would hold the event loop for a second."""
    package = find_spec("langchain_openai")
    path = Path((package and package.origin) or "").parent / "data" / "_profiles.py"
    try:
        return runpy.run_path(str(path)).get("_PROFILES", {}) if package else {}
    except Exception:  # It is private, so another version may move it or make it import.
        return {}


def _is_count(value: Any) -> bool:
    return type(value) is int and value > 0
