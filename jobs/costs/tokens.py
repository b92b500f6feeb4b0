"""Estimates the tokens of a prompt, with no tokeniser and nothing to download."""

import base64
import binascii
import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from langchain_core.messages import BaseMessage

# Roughly what tokenisers keep together: a word, three digits, a run of signs, an indent.
_PIECE = re.compile(r"[A-Z]?[a-z]{1,9}|[A-Z]{1,3}|[0-9]{1,3}|[!-/:-@\[-`{-~]{1,3}|\s{2,16}")
_WIDE = re.compile("[\u2e80-\ud7ff\U00010000-\U0010ffff]")
_PDF_PAGE = re.compile(rb"/Type\s*/Page\b")
MOST_BYTES_PER_TOKEN = 4.6
# Tokenisers differ by about this much on one text.
SPREAD = 1.4
SAMPLES, SAMPLE_CHARS = 16, 1000
REMEMBERED_TEXTS = 50_000

_ATTACHMENTS = {
    **dict.fromkeys(("image", "image_url", "input_image"), "image"),
    **dict.fromkeys(("audio", "input_audio"), "audio"),
    **dict.fromkeys(("file", "input_file", "document", "media"), "document"),
    "video": "video",
}
_NOT_READ_AS_TEXT = frozenset(
    {"type", "id", "index", "cache_control", "cachePoint", "signature", "extras"}
)
_OPAQUE = frozenset({"encrypted_content", "encrypted_index"})
_CALL_BLOCKS = ("tool_use", "tool_call", "function_call")


class Estimate(NamedTuple):
    """A call is refused by what is `likely`, and money is set aside for the `most`."""

    likely: int = 0
    most: int = 0
    # The sum of its texts' hashes, by which a part of a prompt is known when it is sent again.
    digest: int = 0

    def __add__(self, other: "Estimate") -> "Estimate":  # type: ignore[override]
        return total((self, other))


# A conversation repeats its messages at every call. Kept by hash, so that no text is kept.
_texts: dict[int, Estimate] = {}


def total(estimates: Iterable[Estimate]) -> Estimate:
    return Estimate(*map(sum, zip(*estimates, strict=True)))


def blocks_of(message: Any) -> list[Any]:
    """The content blocks, at least one, of a message in LangChain's or a provider's form."""
    if isinstance(message, BaseMessage):
        # Not `getattr`, since Pydantic is slow to say that a field is missing.
        content, calls = message.content, vars(message).get("tool_calls")
        blocks = content if isinstance(content, list) else [content]
        if calls:  # The content may repeat them.
            blocks = [b for b in blocks if isinstance(b, str) or b.get("type") not in _CALL_BLOCKS]
            blocks += map(_as_json, calls)
        return blocks or [""]
    if isinstance(message, dict) and isinstance(message.get("content"), list):
        return [message | {"content": None}, *message["content"]]
    return [message]


def estimate(content: Any) -> Estimate:
    if isinstance(content, str):
        return estimate_text(content)
    if isinstance(content, list | tuple):
        return total(map(estimate, content))
    if hasattr(content, "model_dump") and not isinstance(content, type):
        content = content.model_dump(exclude_none=True)
    if not isinstance(content, Mapping):
        return Estimate(1, 2) if content else Estimate()
    if kind := _attachment_kind(content):
        return _estimate_attachment(kind, content) + Estimate(digest=hash(_payload(content)))
    opaque = sum(len(str(content[key])) for key in _OPAQUE & content.keys())
    text = [value for key, value in content.items() if key not in _NOT_READ_AS_TEXT | _OPAQUE]
    return estimate(text) + Estimate(0, opaque // 4)


def estimate_json(value: Any) -> Estimate:
    """For tool schemas and arguments, where the keys count as tokens too."""
    return estimate_text(_as_json(value))


def estimate_text(text: str) -> Estimate:
    if (known := _texts.get(digest := hash(text))) is None:
        if len(_texts) >= REMEMBERED_TEXTS:
            _texts.clear()
        known = _texts[digest] = Estimate(*_count(text), digest)
    return known


def _count(text: str) -> tuple[int, int]:
    sample = text
    if len(text) > SAMPLES * SAMPLE_CHARS:
        starts = range(0, len(text), len(text) // SAMPLES)
        sample = "".join(text[start : start + SAMPLE_CHARS] for start in starts)
    size = len(sample.encode(errors="replace"))
    pieces = len(_PIECE.findall(sample)) + 0.8 * len(_WIDE.findall(sample))
    likely = max(pieces, size / MOST_BYTES_PER_TOKEN)
    # Tokenisers differ most outside ASCII.
    most = likely * SPREAD + (size - len(sample)) / 3
    scale = len(text) / max(len(sample), 1)
    return math.ceil(likely * scale), math.ceil(most * scale)


def _as_json(value: Any) -> str:
    return json.dumps(value, default=_schema, ensure_ascii=False, skipkeys=True)


def _schema(value: Any) -> Any:
    if isinstance(value, type) and hasattr(value, "model_json_schema"):
        return value.model_json_schema()
    if hasattr(value, "tool_call_schema"):
        return [value.name, value.description, value.args]
    return value.model_dump(exclude_none=True) if hasattr(value, "model_dump") else str(value)


def _attachment_kind(block: Mapping[str, Any]) -> str:
    # Bedrock's blocks have no type, and are named by their one key.
    name = block.get("type") or next((key for key in block if key in _ATTACHMENTS), "")
    kind = _ATTACHMENTS.get(str(name), "")
    if not kind or ("type" not in block and not isinstance(block[name], Mapping)):
        return ""
    source = block.get("source")
    held_as = source.get("type") if isinstance(source, Mapping) else block.get("source_type")
    if held_as in ("text", "content"):
        return ""
    medium = str(block.get("mime_type") or "").partition("/")[0]
    return medium if medium in ("image", "audio", "video", "text") else kind


def _estimate_attachment(kind: str, block: Mapping[str, Any]) -> Estimate:
    if kind == "image":
        return Estimate(800, 5000)
    data = _payload(block)
    size = len(data) if isinstance(data, bytes) else len(data) * 3 // 4
    if kind == "text":
        return Estimate(size // 5, size // 3)
    if kind == "document":
        # A compressed PDF hides its pages, and one given by its address has none to count.
        pages = len(_PDF_PAGE.findall(_decoded(data)))
        return Estimate(250 * max(pages, 1), 3000 * (pages or 2 + size // 100_000))
    # Seconds are billed, and how many a byte holds depends on the codec.
    return Estimate(100 + size // 10_000, 5000 + size // 250)


def _payload(value: Any) -> str | bytes:
    """The longest string in a block is its data."""
    if isinstance(value, Mapping):
        return max(map(_payload, value.values()), key=len, default="")
    return value if isinstance(value, str | bytes) else ""


def _decoded(data: str | bytes) -> bytes:
    if isinstance(data, bytes):
        return data
    try:
        return base64.b64decode(data.rpartition("base64,")[2])
    except (binascii.Error, ValueError):
        return b""
