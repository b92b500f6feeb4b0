"""Reads a provider's reply as it arrives, whole or streamed.

LangChain's clients drop part of the bill, most of all from streams: a gateway's cost, a cache's
lifetime, searches and pictures. The reply itself has all of it.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import orjson

from jobs.costs.bills import Bill, as_dollars, finish_reasons, read_body

_TEXT_KEYS = frozenset(
    {"content", "text", "delta", "arguments", "partial_json", "thinking", "reasoning_content"}
)


class HttpReply:
    def __init__(self, status: int, headers: Mapping[str, str]) -> None:
        self._is_refusal = status >= 300
        content_type = headers.get("content-type", "")
        self._is_in_lines = "event-stream" in content_type or "ndjson" in content_type
        self._stated_cost = headers.get("x-litellm-response-cost", "")
        self._unread = bytearray()
        self._body: dict[str, Any] = {}
        self._finish_reasons: set[str] = set()
        self._grounded: list[Any] = []
        self._text: list[str] = []

    @property
    def text(self) -> str:
        """All that the model wrote, with its tool calls' arguments."""
        return "".join(self._text or _texts(self._body))

    @property
    def id(self) -> str:
        return str(self._body.get("id") or "")

    @property
    def is_refusal(self) -> bool:
        """For a reply that has ended. A gateway may answer 200, and then send only an error."""
        self._read_the_rest()
        return self._is_refusal

    def feed(self, data: bytes) -> None:
        self._unread += data
        if self._is_in_lines and b"\n" in data:
            *lines, self._unread = self._unread.split(b"\n")
            for line in lines:
                self._read(line)

    def bill(self) -> Bill:
        """For a reply that has ended, or broken off."""
        self._read_the_rest()
        bill = read_body(self._body | {"candidates": self._grounded})
        if bill.stated_usd is None:
            with suppress(ValueError):
                # LiteLLM sends a zero where it does not know.
                bill = replace(bill, stated_usd=as_dollars(float(self._stated_cost) or None))
        return replace(bill, finish_reasons=bill.finish_reasons | self._finish_reasons)

    def _read_the_rest(self) -> None:
        self._read(self._unread)
        self._unread = bytearray()

    def _read(self, line: bytearray) -> None:
        try:
            event = orjson.loads(line.removeprefix(b"data:"))
        except orjson.JSONDecodeError:
            return
        if not isinstance(event, dict):
            return
        self._is_refusal |= bool(event.get("error")) and not (self._body or _was_served(event))
        kind = str(event.get("type"))
        if self._is_in_lines and (kind == "None" or kind.endswith("delta")):
            self._text += _texts(event)
        # Anthropic's and the Responses API's events wrap the reply, or a change to it.
        wrapper = {"message_start": "message", "message_delta": "delta"}.get(kind, "response")
        if isinstance(event.get(wrapper), dict):
            event = {"usage": event.get("usage")} | event[wrapper]
        self._finish_reasons.update(finish_reasons(event))
        if "groundingMetadata" in str(event.get("candidates", "")):
            self._grounded = event["candidates"]
        self._merge(event)

    def _merge(self, event: dict[str, Any]) -> None:
        """Counts in a stream are running totals, so the latest of each stands."""
        usage, earlier = event.get("usage"), self._body.get("usage")
        if isinstance(usage, dict) and isinstance(earlier, dict):
            event["usage"] = earlier | {name: count for name, count in usage.items() if count}
        self._body |= {key: value for key, value in event.items() if value}


def _was_served(event: dict[str, Any]) -> bool:
    """A response that failed in the background is no refusal of the poll."""
    return bool(event.get("usage") or event.get("background"))


def _texts(value: Any, key: str = "") -> Iterator[str]:
    if isinstance(value, str) and key in _TEXT_KEYS:
        yield value
    elif isinstance(value, dict):
        for name, each in value.items():
            if name not in ("data", "embeddings", "logprobs"):
                yield from _texts(each, name)
    elif isinstance(value, list):
        for each in value:
            yield from _texts(each, key)
