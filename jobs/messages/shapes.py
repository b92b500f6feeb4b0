"""Reads one message, in the shapes of LangChain and of each provider."""

import contextlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from jobs.lib.json_values import as_mapping
from jobs.messages.parts import Attachment, AttachmentKind, Message, Role, ToolCall

# What stands in a stored list for the messages that were cut from it.
_CUT_MARK = re.compile(r"\[[\d,]+ (more|earlier) (items|messages)[^]]*\]")
_ROLES: dict[str, Role] = {
    **dict.fromkeys(("user", "human"), "user"),
    **dict.fromkeys(("assistant", "ai", "model"), "assistant"),
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("tool", "function"), "tool"),
}
_BODY_KEYS = ("content", "parts", "tool_calls", "function_call")


def read_message(raw: Any, *, bare: bool) -> list[Message] | None:
    if isinstance(raw, str):
        return [Message("system" if _CUT_MARK.fullmatch(raw) else "user", raw)] if bare else None
    if isinstance(raw, list | tuple):
        if len(raw) == 2 and (role := _role(raw[0])) and isinstance(raw[1], str | list):
            return _assemble(role, {"content": raw[1]})
        return None
    if not isinstance(raw, dict):
        return None
    fields = own_fields(raw)
    kind = _class_name(raw) or _text(raw.get("type"))
    if kind in ("remove", "RemoveMessage"):
        return []
    role = _role(fields.get("role")) or _role(kind)
    if role is None and kind in ("chat", "ChatMessage"):
        role = "assistant"
    if role and any(key in fields for key in _BODY_KEYS):
        return _assemble(role, fields)
    # OpenAI's Responses API lists calls, results and reasoning beside the messages.
    if kind in ("function_call", "function_call_output") or (
        kind == "reasoning" and "summary" in raw
    ):
        return _assemble("assistant", {"content": [raw]})
    return None


def own_fields(raw: dict[str, Any]) -> dict[str, Any]:
    """The message's own fields, which `dumpd` and `messages_to_dict` each wrap."""
    inner = raw.get("kwargs") if "lc" in raw else None if "content" in raw else raw.get("data")
    return inner if isinstance(inner, dict) else raw


def _class_name(raw: dict[str, Any]) -> str:
    path = raw.get("id")
    return _text(path[-1]) if "lc" in raw and isinstance(path, list) and path else ""


def _role(name: Any) -> Role | None:
    return _ROLES.get(_text(name).lower().removesuffix("chunk").removesuffix("message"))


@dataclass
class _Content:
    texts: list[str] = field(default_factory=list)
    reasoning: list[str] = field(default_factory=list)
    calls: list[ToolCall] = field(default_factory=list)
    results: list[Message] = field(default_factory=list)
    attachments: list[Attachment] = field(default_factory=list)

    @property
    def text(self) -> str:
        return _join(self.texts)


def _assemble(role: Role, fields: dict[str, Any]) -> list[Message]:
    content = _read_content(fields.get("content", fields.get("parts")), of_tool=role == "tool")
    extra = as_mapping(fields.get("additional_kwargs"))
    listed = [*as_list(fields.get("tool_calls")), *as_list(fields.get("invalid_tool_calls"))]
    listed = listed or as_list(extra.get("tool_calls"))
    listed = listed or as_list(fields.get("function_call") or extra.get("function_call"))
    calls = [_call(call) for call in listed if isinstance(call, dict)]
    # LangChain lists the calls that the provider's blocks hold too.
    known = {call.id for call in calls}
    calls += [call for call in content.calls if not calls or (call.id and call.id not in known)]
    reasoning = _join(content.reasoning) or _join(
        [
            _reasoning(source.get("reasoning_content") or source.get("reasoning"))
            for source in (fields, extra)
        ]
    )
    message = Message(
        role=role,
        text=content.text or _text(fields.get("refusal") or extra.get("refusal")),
        reasoning=reasoning,
        tool_calls=tuple(calls),
        tool_call_id=_text(fields.get("tool_call_id")),
        attachments=tuple(content.attachments),
        id=_text(fields.get("id")),
        name=_text(fields.get("name")),
        failed=role == "tool" and fields.get("status") == "error",
    )
    if content.results and not (message.text or calls or reasoning or message.attachments):
        return content.results
    # A user's message brings the results of earlier calls; a model's, those of its own.
    return [*content.results, message] if role == "user" else [message, *content.results]


# Reading content blocks.

_TEXT_TYPES = ("", "text", "input_text", "output_text")
_CALL_TYPES = (
    *("tool_use", "tool_call", "function_call", "server_tool_use", "server_tool_call"),
    "mcp_tool_use",
)
_CALL_KEYS = ("toolUse", "functionCall", "function_call")
_RESULT_KEYS = ("toolResult", "functionResponse", "function_response")
_REASONING_TYPES = ("thinking", "reasoning", "reasoning_content", "redacted_thinking")
_ATTACHMENT_KINDS: dict[str, AttachmentKind] = {
    **dict.fromkeys(("image", "image_url", "input_image"), "image"),
    **dict.fromkeys(("audio", "input_audio"), "audio"),
    "video": "video",
    **dict.fromkeys(("file", "input_file", "document", "text-plain", "media"), "file"),
    **dict.fromkeys(("inline_data", "inlineData", "file_data", "fileData"), "file"),
}


def _read_content(blocks: Any, *, of_tool: bool = False) -> _Content:
    content = _Content()
    for block in blocks if isinstance(blocks, list) else [blocks]:
        if isinstance(block, str):
            content.texts.append(block)
        elif isinstance(block, dict) and _read_block(block, content):
            continue
        elif of_tool and block is not None:
            # A tool may return any data at all.
            data = block.get("json", block) if isinstance(block, dict) else block
            content.texts.append(json.dumps(data, ensure_ascii=False, default=str))
    return content


def _read_block(block: dict[str, Any], content: _Content) -> bool:
    """Add a block to `content`, and say whether it was of a known kind."""
    kind = _text(block.get("type"))
    if is_text_block(block):
        content.texts.append(block["text"])
    elif kind == "refusal":
        content.texts.append(_text(block.get("refusal")))
    elif kind in _REASONING_TYPES or block.get("thought") or "reasoningContent" in block:
        content.reasoning.append(_reasoning(block))
    elif call := (block if kind in _CALL_TYPES else _first_mapping(block, _CALL_KEYS)):
        content.calls.append(_call(call))
    elif kind.endswith(("tool_result", "function_call_output")):
        content.results.append(_result(block))
    elif result := _first_mapping(block, _RESULT_KEYS):
        content.results.append(_result(result))
    elif attachment := _attachment(kind, block):
        content.attachments.append(attachment)
    else:
        return False
    return True


def is_text_block(block: Any) -> bool:
    return (
        isinstance(block, dict)
        and isinstance(block.get("text"), str)
        and _text(block.get("type")) in _TEXT_TYPES
        and not block.get("thought")
    )


def _reasoning(value: Any) -> str:
    if isinstance(value, list):
        return _join([_reasoning(item) for item in value])
    if isinstance(value, dict):
        keys = ("thinking", "reasoning", "text", "summary", "reasoning_content")
        keys_of_bedrock = ("reasoningContent", "reasoningText")
        return next((_reasoning(value[k]) for k in (*keys, *keys_of_bedrock) if value.get(k)), "")
    return _text(value)


def _call(raw: dict[str, Any]) -> ToolCall:
    function = as_mapping(raw.get("function")) or raw
    args = next((function[k] for k in ("args", "arguments", "input") if k in function), None)
    if isinstance(args, str) and args.strip():
        with contextlib.suppress(ValueError, RecursionError):
            args = json.loads(args)
    return ToolCall(
        id=_first_text(raw, ("call_id", "toolUseId", "id")),
        name=_text(function.get("name")),
        args={} if args in (None, "") else args,
    )


def _result(raw: dict[str, Any]) -> Message:
    body = next((raw[key] for key in ("content", "output", "response") if key in raw), None)
    content = _read_content(body, of_tool=True)
    return Message(
        role="tool",
        text=content.text,
        tool_call_id=_first_text(
            raw, ("tool_use_id", "tool_call_id", "call_id", "toolUseId", "id")
        ),
        attachments=tuple(content.attachments),
        name=_text(raw.get("name")),
        failed=raw.get("is_error") is True or raw.get("status") == "error",
    )


def _attachment(kind: str, block: dict[str, Any]) -> Attachment | None:
    # Bedrock's and Gemini's blocks have no type: their one key names it.
    key = kind or next((k for k in block if k in _ATTACHMENT_KINDS and as_mapping(block[k])), "")
    if key not in _ATTACHMENT_KINDS:
        return None
    details = {**as_mapping(block.get("source")), **as_mapping(block.get(key)), **block}
    details = {**as_mapping(block.get("extras")), **as_mapping(block.get("metadata")), **details}
    media_type = _first_text(details, ("mime_type", "mimeType", "media_type"))
    address = _first_text(details, ("url", "image_url", "file_data"))
    data = _first_text(details | as_mapping(details.get("source")), ("base64", "data", "bytes"))
    if address.startswith("data:"):
        media_type = media_type or address[5:100].partition(";")[0].partition(",")[0]
        data = address.partition(";base64,")[2]
    if not media_type and key == "image" and _text(details.get("format")):
        media_type = f"image/{details['format']}"
    return Attachment(
        kind=_ATTACHMENT_KINDS.get(media_type.partition("/")[0], _ATTACHMENT_KINDS[key]),
        name=_first_text(details, ("filename", "title", "name")),
        media_type=media_type,
        data=data,
    )


def _join(texts: list[str]) -> str:
    """Join blocks. Providers split a sentence at a citation, and mark no break between others."""
    joined = ""
    for text in filter(None, texts):
        mid_sentence = joined[-1:].isspace() or text[0].isspace() or text[0] in ".,;:!?)"
        joined += text if not joined or mid_sentence else f"\n\n{text}"
    return joined


def _text(value: Any) -> str:
    return value if isinstance(value, str) else ""


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []


def _first_text(raw: dict[str, Any], keys: Sequence[str]) -> str:
    return next((raw[key] for key in keys if _text(raw.get(key))), "")


def _first_mapping(raw: dict[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return next((raw[key] for key in keys if as_mapping(raw.get(key))), {})
