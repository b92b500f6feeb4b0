"""A message and its parts, whichever shape they were read from."""

from dataclasses import dataclass, field
from typing import Any, Literal

Role = Literal["user", "assistant", "system", "tool"]
AttachmentKind = Literal["image", "audio", "video", "file"]

# How the id of a reviewer's guidance begins. LangChain's chat pages hide a `do-not-render-` id.
GUIDANCE_ID = "do-not-render-guidance-"
GUIDANCE_OPENING = "Guidance from a reviewer, to follow in answering the next message:\n"


@dataclass(frozen=True)
class ToolCall:
    id: str
    name: str
    # A mapping, or the model's own text if that was not JSON.
    args: Any = field(default_factory=dict)


@dataclass(frozen=True)
class Attachment:
    kind: AttachmentKind
    name: str = ""
    media_type: str = ""
    # In base64, if the message holds the contents and not only their address. Unchecked.
    data: str = field(default="", compare=False, repr=False)


@dataclass(frozen=True)
class Message:
    role: Role
    text: str = ""
    reasoning: str = ""
    tool_calls: tuple[ToolCall, ...] = ()
    tool_call_id: str = ""
    attachments: tuple[Attachment, ...] = ()
    id: str = ""
    # The speaker's name, or the tool's.
    name: str = ""
    # Whether this is a tool's report of an error.
    failed: bool = False

    @property
    def is_guidance(self) -> bool:
        return self.id.startswith(GUIDANCE_ID)
