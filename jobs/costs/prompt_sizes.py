"""A prompt's size, from the true sizes of earlier ones: only what is new must be estimated."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from django.utils import timezone

from jobs.costs.model_request import Request
from jobs.costs.prices import Usage
from jobs.costs.tokens import SPREAD, total

# In a shorter prompt, what the provider adds outweighs how it counts.
TELLING_PROMPT_TOKENS = 2000
COMPARED_CALLS = 8
# By the lifetime that a call asked for, if any.
CACHE_LIFETIMES = {
    "5m": timedelta(minutes=5),
    "1h": timedelta(hours=1),
    "12h": timedelta(hours=12),
    "": timedelta(minutes=10),
}
# The shortest lifetime of a cache that a call asks for, less the time for a request to arrive.
CACHE_IS_SURE_FOR = timedelta(minutes=4, seconds=30)
# Anthropic looks for a cached prompt only this far back from a mark.
CACHE_LOOKBACK_BLOCKS = 20


@dataclass(frozen=True)
class SentPrompt:
    request: Request
    usage: Usage
    at: datetime


@dataclass(frozen=True)
class PromptSize:
    likely: int
    most: int
    cached: int = 0
    surely_cached: int = 0


def size_after(earlier: Sequence[SentPrompt], request: Request) -> PromptSize:
    """`earlier` are the calls to the same model, oldest first."""
    prompt = request.prompt
    if not earlier:
        return PromptSize(prompt.likely, prompt.most)
    for before in reversed(earlier):
        if request.parts[: len(before.request.parts)] == before.request.parts:
            return _size_from(before, request)
    parts = set(request.parts)
    # Such as a conversation whose system prompt tells the time, or a document with a new question.
    shared, _, before = max(
        (total(parts.intersection(call.request.parts)).likely, number, call)
        for number, call in enumerate(earlier[-COMPARED_CALLS:])
    )
    if shared > (before.request.prompt.most - shared * SPREAD) * 2:
        return _size_from(before, request)
    last = earlier[-1]
    unseen = max(last.usage.input_tokens - last.request.prompt.most, 0)
    return PromptSize(math.ceil(prompt.likely * _ratio(last)), prompt.most + unseen)


def _size_from(before: SentPrompt, request: Request) -> PromptSize:
    old, new = before.request, request
    same = len(old.parts)
    if new.parts[:same] != old.parts:
        pairs = enumerate(zip(old.parts, new.parts, strict=False))
        same = next((number for number, (a, b) in pairs if a != b), len(new.parts))
    old_rest, new_rest = Counter(old.parts[same:]), Counter(new.parts[same:])
    dropped = total((old_rest - new_rest).elements()).likely
    added = total((new_rest - old_rest).elements())
    if new.messages > old.messages:
        added += Request(new.model, messages=new.messages - old.messages).framing
    true = before.usage.input_tokens
    likely = max(true + math.ceil((added.likely - dropped) * _ratio(before)), 0)
    most = max(true - int(dropped / SPREAD), 0) + added.most + 8

    age = timezone.now() - before.at
    if same < old.cached_parts or age > CACHE_LIFETIMES[old.cache_lifetime]:
        return PromptSize(likely, most)
    cached = before.usage.cache_read_tokens + before.usage.cache_write_tokens
    if not old.cached_parts:
        # A provider that caches unasked promises nothing, and keeps only what two prompts share.
        changed = total(old.parts[same:]).likely
        return PromptSize(likely, most, max(min(cached, true - changed), 0))
    is_sure = (
        0 <= new.cached_parts - old.cached_parts < CACHE_LOOKBACK_BLOCKS
        and age < CACHE_IS_SURE_FOR
        and not new.has_thinking_budget
    )
    return PromptSize(likely, most, cached, cached if is_sure else 0)


def _ratio(call: SentPrompt) -> float:
    """How many tokens this model counts for each one that is estimated."""
    estimated = call.request.prompt.likely
    if estimated < TELLING_PROMPT_TOKENS:
        return 1
    return min(max(call.usage.input_tokens / estimated, 1), SPREAD)
