"""Meters OpenAI's and Anthropic's own SDKs, with or without LangSmith's wrappers around them."""

import copy
import sys
from collections.abc import Mapping
from contextlib import AsyncExitStack, ExitStack
from typing import Any

from jobs.costs.bills import Bill
from jobs.costs.model_request import read_request
from jobs.costs.output_limits import lowered
from jobs.runtime.metering.meter import current_meter
from jobs.runtime.metering.model_call import ModelCall, current_call
from jobs.runtime.metering.read_ahead import AsyncReadAhead, ReadAhead
from jobs.runtime.metering.wrapping import Method, wrap_methods

# The routes that bill by the token, each with its name for the output limit.
_LIMIT_NAMES = {
    "/chat/completions": "max_completion_tokens",
    "/responses": "max_output_tokens",
    "/completions": "max_tokens",
    "/v1/messages": "max_tokens",
    "/embeddings": "",
}
_PROMPT_KEYS = ("system", "instructions", "messages", "input", "prompt")
_unwrapped = {"openai", "anthropic"}


class SdkCall(ModelCall):
    """A stream outlives the SDK's `request`, so its call ends when its response is closed."""

    def __init__(self, method: Method, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._method, self._args, self._kwargs = method, args, kwargs
        client, _, options = args
        body = {**options.json_data, **(options.extra_json or {})}
        self._limit_name = _LIMIT_NAMES[_route(options)]
        parts = [body.pop(key) for key in _PROMPT_KEYS if body.get(key)]
        prompt = [each for part in parts for each in (part if isinstance(part, list) else [part])]
        request = read_request(
            prompt,
            body,
            model=str(body.get("model") or ""),
            provider=type(client).__name__.lower().removeprefix("async"),
            url=str(client.base_url),
            is_embedding=not self._limit_name,
        )
        meter = current_meter.get()
        assert meter is not None
        super().__init__(meter.payer_for({}), request, prompt=prompt)
        self.is_stream = bool(body.get("stream"))

    def send(self) -> Any:
        client, cast_to, options = self._args
        if self.limit:
            options = copy.copy(options)
            given = {} if self.request.own_limit else {self._limit_name: self.limit}
            options.json_data = options.json_data | lowered(options.json_data, self.limit) | given
            if extra := options.extra_json:
                options.extra_json = extra | lowered(extra, self.limit)
        return self._method(client, cast_to, options, **self._kwargs)

    def read(self, results: list[Any]) -> tuple[Bill | None, Any, str]:
        self.traffic.bill()  # Reads what is left.
        text = "".join(reply.text for reply in self.traffic.accepted)
        return None, {"role": "ai", "content": text} if text else None, text

    def make(self) -> Any:
        while True:
            with ExitStack() as stack:
                stack.enter_context(self.attempt())
                with self.listening():
                    result = self.send()
                if self.is_held_back and (response := self._open_response()):
                    response.read()
                if response := self._open_response():
                    self._end_with(response, stack.pop_all())
            if not self.must_repeat:
                return result

    async def amake(self) -> Any:
        while True:
            async with AsyncExitStack() as stack:
                await stack.enter_async_context(self.aattempt())
                with self.listening():
                    result = await self.send()
                if self.is_held_back and (response := self._open_response()):
                    await response.aread()
                if response := self._open_response():
                    self._aend_with(response, stack.pop_all())
            if not self.must_repeat:
                return result

    def _open_response(self) -> Any:
        response = self.traffic.last_response
        self.is_stream = response is not None and not response.is_closed
        return response if self.is_stream else None

    def _end_with(self, response: Any, attempt: ExitStack) -> None:
        reader, close = ReadAhead(response.iter_bytes()), response.close

        def close_and_end() -> None:
            close()
            attempt.close()

        self.read_ahead = reader.start
        response.iter_bytes, response.close = lambda *_, **__: reader.items(), close_and_end

    def _aend_with(self, response: Any, attempt: AsyncExitStack) -> None:
        reader, close = AsyncReadAhead(response.aiter_bytes()), response.aclose

        async def close_and_end() -> None:
            await close()
            await attempt.aclose()

        self.read_ahead = reader.start
        response.aiter_bytes, response.aclose = lambda *_, **__: reader.items(), close_and_end


def install() -> None:
    """Wrap the SDKs that have been imported by now. Importing one here would take a second."""
    for name in list(_unwrapped):
        module = sys.modules.get(f"{name}._base_client")
        if module and hasattr(module, "AsyncAPIClient"):
            wrap_methods(module.SyncAPIClient, {"request": _metered})
            wrap_methods(module.AsyncAPIClient, {"request": _ametered})
            _unwrapped.discard(name)


def _metered(method: Method) -> Method:
    def request(*args: Any, **kwargs: Any) -> Any:
        if _is_own_call(args):
            return SdkCall(method, args, kwargs).make()
        return method(*args, **kwargs)

    return request


def _ametered(method: Method) -> Method:
    async def request(*args: Any, **kwargs: Any) -> Any:
        if _is_own_call(args):
            return await SdkCall(method, args, kwargs).amake()
        return await method(*args, **kwargs)

    return request


def _is_own_call(args: tuple[Any, ...]) -> bool:
    """A metered call to a model, that no LangChain client is making."""
    if current_meter.get() is None or current_call.get() is not None or len(args) != 3:
        return False
    return _route(args[2]) in _LIMIT_NAMES and isinstance(args[2].json_data, Mapping)


def _route(options: Any) -> str:
    return str(options.url).partition("?")[0]
