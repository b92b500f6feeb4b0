"""Meters LangChain's chat and completion models, at the methods that each of them implements."""

import copy
import json
import operator
from collections.abc import Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from typing import Any

from langchain_core.language_models import BaseChatModel, BaseLLM
from langchain_core.messages import AIMessageChunk, BaseMessage
from langchain_core.outputs import ChatGenerationChunk, ChatResult, LLMResult
from langchain_core.outputs.chat_generation import merge_chat_generation_chunks

from jobs.costs.bills import Bill, read_message
from jobs.costs.model_request import Request, read_request
from jobs.costs.output_limits import LIMIT_NAMES, find_limit, lowered, without_empty_limits
from jobs.metering.model_call import ModelCall, Payer, current_call
from jobs.metering.ownership import payer_here
from jobs.metering.wrapping import Method, Wrapper, wrap_subclasses


@dataclass(eq=False)
class Announcement:
    """A call that the callback was told of. It has a payer even on a thread with no context."""

    payer: Payer
    prompt: Sequence[BaseMessage | str]
    metadata: Mapping[str, Any]
    outer: ModelCall | None = field(default_factory=current_call.get)
    is_taken: bool = False

    def post(self) -> None:
        _announced.set((*(each for each in _announced.get() if not each.is_taken), self))

    def end(self, result: LLMResult | None) -> None:
        was_metered, self.is_taken = self.is_taken, True
        if result and not was_metered:
            request = _request(self.prompt, {}, self.metadata)
            prompt = list(map(_readable, self.prompt))
            LangChainCall(self.payer, request, prompt=prompt).record_afterwards(result)


_announced: ContextVar[tuple[Announcement, ...]] = ContextVar("announced", default=())


class LangChainCall(ModelCall):
    def has_token(self, chunk: Any) -> bool:
        """A stream may open with the speaker's role, or with the prompt's usage."""
        if isinstance(chunk, Mapping):
            return chunk.get("event") != "message-start"
        message = getattr(chunk, "message", None)
        if message is None:
            return bool(getattr(chunk, "text", ""))
        reasoning = message.additional_kwargs.get("reasoning_content")
        return bool(message.content or reasoning or getattr(message, "tool_call_chunks", None))

    def read(self, results: list[Any]) -> tuple[Bill | None, Any, str]:
        if not results:
            return None, None, ""
        choices, details = _choices(results)
        messages = [getattr(choice, "message", None) for choice in choices]
        # With several choices, each message repeats the usage of the whole call.
        bills = [
            read_message(message, {**details, **(choice.generation_info or {})})
            for choice, message in zip(choices, messages, strict=True)
        ] or [read_message(None, details)]
        reasons = frozenset[str]().union(*(bill.finish_reasons for bill in bills))
        replies = [_readable(getattr(choice, "message", choice.text)) for choice in choices]
        text = "".join(map(_written, choices))
        reply = replies[0] if len(replies) == 1 else replies
        return replace(bills[0], finish_reasons=reasons), reply, text


class MethodCall(LangChainCall):
    """Calls the method on a copy of the model, if that must differ: jobs share their models."""

    def __init__(
        self, found: Announcement, method: Method, model: Any, args: Any, kwargs: dict[str, Any]
    ) -> None:
        self.models = [model]
        self.is_known_client = type(model).__module__.startswith("langchain_")
        self._method, self._args, self._kwargs = method, args, kwargs
        # The fields of the latest copy, before the call.
        self._copied: dict[str, Any] | None = None
        # Behind a custom base URL, OpenAI's client leaves a stream's usage off.
        self._asks_for_usage = vars(model).get("stream_usage", False) is None
        request = _model_request(found, model, args, kwargs)
        super().__init__(found.payer, request, prompt=list(map(_readable, found.prompt)))

    def send(self) -> Any:
        model, kwargs = self.models[0], self._kwargs
        changes: dict[str, Any] = {"stream_usage": True} if self._asks_for_usage else {}
        if self.limit:
            changes |= lowered(vars(model), self.limit)
            kwargs = without_empty_limits(kwargs | lowered(kwargs, self.limit))
            if not self.request.own_limit:
                changes[_limit_field(model)] = self.limit
            if "num_predict" in vars(model) and "options" in kwargs:
                # Ollama's client sends these in place of all of the model's.
                kwargs["options"] = kwargs["options"] | {"num_predict": self.limit}
        if self.is_held_back and kwargs.get("run_manager"):
            # Some clients tell the callbacks of each token themselves.
            kwargs = kwargs | {"run_manager": copy.copy(kwargs["run_manager"])}
            kwargs["run_manager"].handlers = []
        if changes:
            model = _changed(model, changes)
            self.models.append(model)
            self._copied = dict(vars(model))
        return self._method(model, *self._args, **kwargs)

    def read(self, results: list[Any]) -> tuple[Bill | None, Any, str]:
        if self._copied is not None:
            _keep_state(self.models[-1], self._copied, self.models[0])
            self._copied = None
        return super().read(results)

    def withdraw_additions(self, error: BaseException) -> bool:
        if self._asks_for_usage and "stream_options" in str(error):
            self._asks_for_usage = False
            return True
        return super().withdraw_additions(error)


@cache
def install() -> None:
    wrappers = {
        "_generate": _metered(MethodCall.make),
        "_agenerate": _awaited(_metered(MethodCall.amake)),
        "_stream": _metered(MethodCall.stream),
        "_astream": _metered(MethodCall.astream),
        "_stream_chat_model_events": _metered(MethodCall.stream),
        "_astream_chat_model_events": _metered(MethodCall.astream),
    }
    wrap_subclasses(BaseChatModel, wrappers)
    wrap_subclasses(BaseLLM, wrappers)


def _metered(run: Method) -> Wrapper:
    def wrapper(method: Method) -> Method:
        def metered(model: Any, *args: Any, **kwargs: Any) -> Any:
            prompt = args[0] if args else kwargs.get("messages") or kwargs.get("prompts") or []
            if found := _announcement_for(model, [prompt] if isinstance(prompt, str) else prompt):
                return run(MethodCall(found, method, model, args, kwargs))
            return method(model, *args, **kwargs)

        return metered

    return wrapper


def _awaited(wrapper: Wrapper) -> Wrapper:
    def async_wrapper(method: Method) -> Method:
        metered = wrapper(method)

        async def awaited(*args: Any, **kwargs: Any) -> Any:
            return await metered(*args, **kwargs)

        return awaited

    return async_wrapper


def _announcement_for(model: Any, prompt: Any) -> Announcement | None:
    """None where one of a model's methods only calls another."""
    outer = current_call.get()
    if isinstance(outer, MethodCall) and any(model is each for each in outer.models):
        return None
    waiting = [each for each in _announced.get() if not each.is_taken]
    if outer:  # The others of the outer call's batch are not this one.
        waiting = [each for each in waiting if each.outer is outer]
    if not waiting:
        # No callback knows of a call on a plain thread, or of one model's to another's method.
        return Announcement(outer.payer.for_inner_call() if outer else payer_here(), prompt, {})
    if isinstance(model, BaseLLM):  # One request carries the whole batch.
        taken = waiting[-len(prompt) :]
    else:
        taken = [next((each for each in waiting if each.prompt == prompt), waiting[-1])]
    for each in taken:
        each.is_taken = True
    return replace(taken[0], prompt=prompt)


def _model_request(found: Announcement, model: Any, args: Any, kwargs: dict[str, Any]) -> Request:
    options = {name: value for name, value in kwargs.items() if name != "run_manager"}
    metadata = found.metadata
    if "ls_provider" not in metadata:
        with suppress(Exception):
            metadata = model._get_ls_params(**options)
    if getattr(model, "_use_vertexai", False):  # One client serves both of Google's APIs.
        metadata = {**metadata, "ls_provider": "google_vertexai"}
    fields = vars(model)
    params = {**fields, **(fields.get("model_kwargs") or {}), **options}
    own_limit = find_limit(options) or find_limit(fields)
    if own_limit and fields.get("use_responses_api"):  # There the model's limit may win.
        own_limit = max(own_limit, find_limit(fields) or 0)
    # Also tells of a limit under a name that we do not know. Ollama's -1 means none.
    told_limit = find_limit({"max_tokens": metadata.get("ls_max_tokens")})
    profile = fields.get("profile")
    url = fields.get("openai_api_base") or fields.get("azure_endpoint")
    request = _request(
        found.prompt,
        params,
        metadata,
        url=str(url or getattr(fields.get("root_client"), "base_url", "")),
        own_limit=own_limit or told_limit,
        model_limit=profile.get("max_output_tokens") if isinstance(profile, dict) else None,
        can_be_limited=bool(own_limit or (_limit_field(model) and not told_limit)),
    )
    batch = len(found.prompt) if isinstance(model, BaseLLM) else 1
    return replace(request, choices=request.choices * batch)


def _request(
    prompt: Sequence[Any], params: Mapping[str, Any], metadata: Mapping[str, Any], **known: Any
) -> Request:
    model = str(metadata.get("ls_model_name") or params.get("model_name") or "")
    provider = str(metadata.get("ls_provider") or "")
    return read_request(prompt, params, model=model, provider=provider, **known)


def _limit_field(model: Any) -> str:
    return next((name for name in LIMIT_NAMES if name in type(model).model_fields), "")


def _changed(model: Any, changes: dict[str, Any]) -> Any:
    copy = model.model_copy(update=changes)
    object.__setattr__(copy, "__pydantic_private__", model.__pydantic_private__)
    return copy


def _keep_state(copy: Any, before: Mapping[str, Any], model: Any) -> None:
    """What a call left on the copy, such as a client that it opened, belongs to the model."""
    left = {k: v for k, v in vars(copy).items() if k not in before or before[k] is not v}
    vars(model).update(left)


def _choices(results: list[Any]) -> tuple[list[Any], dict[str, Any]]:
    first = results[0]
    if isinstance(first, ChatResult):
        return first.generations, first.llm_output or {}
    if isinstance(first, LLMResult):
        return [each for choices in first.generations for each in choices], first.llm_output or {}
    if isinstance(first, Mapping):
        results = list(map(_as_chunk, results))
    try:
        if isinstance(results[0], ChatGenerationChunk):
            return [merge_chat_generation_chunks(results)], {}
        return [reduce(operator.add, results)], {}
    except (TypeError, ValueError):  # Chunks that LangChain cannot join either.
        return results[-1:], {}


def _as_chunk(event: Mapping[str, Any]) -> ChatGenerationChunk:
    """From an event of LangChain's content-block protocol."""
    is_block = event.get("event") == "content-block-finish"
    message = AIMessageChunk(content=[event["content"]] if is_block else [])
    message.usage_metadata = event.get("usage")
    return ChatGenerationChunk(message=message, generation_info=event.get("metadata"))


def _readable(message: Any) -> Any:
    if not isinstance(message, BaseMessage):
        return message
    role = {"AIMessageChunk": "ai"}.get(message.type, message.type)
    calls = vars(message).get("tool_calls")  # Pydantic is slow to say that a field is missing.
    return {"role": role, "content": message.content} | ({"tool_calls": calls} if calls else {})


def _written(choice: Any) -> str:
    message = getattr(choice, "message", None)
    if message is None:
        return str(choice.text)
    content = () if isinstance(message.content, str) else message.content
    blocks = [block for block in content if isinstance(block, dict)]
    thoughts = [block.get("thinking") or block.get("reasoning") for block in blocks]
    thoughts.append(message.additional_kwargs.get("reasoning_content"))
    calls = [json.dumps(call["args"], default=str) for call in getattr(message, "tool_calls", [])]
    return "".join([message.text, *calls, *(each for each in thoughts if isinstance(each, str))])
