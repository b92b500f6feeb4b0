"""Reads an expected output, or a graph's own, as a reply, tool calls and other fields."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from jobs import messages
from jobs.messages import Message, ToolCall

REPLY, TOOL_CALLS = "reply", "tool_calls"


@dataclass(frozen=True)
class Answer:
    """The reply and the calls are None where nothing is said of them."""

    reply: Any = None
    calls: list[ToolCall] | None = None
    fields: dict[str, Any] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        calls = [
            {"name": call.name} | ({} if call.args is None else {"args": call.args})
            for call in self.calls or ()
        ]
        said = {REPLY: self.reply, TOOL_CALLS: None if self.calls is None else calls}
        return {name: part for name, part in said.items() if part is not None} | self.fields


def answered_turn(value: Any) -> list[Message]:
    """The latest turn, if this is a conversation with a model in it. A log of texts is none."""
    conversation = messages.conversation_in(value) or []
    has_model = any(message.role == "assistant" for message in conversation)
    return messages.latest_turn(conversation) if has_model else []


def answer_in(output: Any) -> Answer:
    """What a graph gave in its latest turn, with no ids or token counts."""
    if turn := answered_turn(output):
        calls = [ToolCall("", call.name, call.args) for call in messages.tool_calls_in(turn)]
        fields = messages.beside_conversation(output)
        return Answer(messages.last_reply(output) or None, calls, fields)
    return Answer(fields=output) if isinstance(output, dict) else Answer(output)


def only_latest_turn(output: Any) -> Any:
    """An output that scores as this one does, without the turns that a chat's state repeats."""
    answer = answer_in(output)
    if answer.calls is None:
        return output
    reply = {"role": "assistant", "content": answer.reply or ""}
    return answer.fields | {"messages": [reply | {TOOL_CALLS: answer.as_json()[TOOL_CALLS]}]}


def read_expected(expected: Any, *, own_fields: Collection[str] = ()) -> Answer:
    """`own_fields` are the graph's, which may have a `reply` or `tool_calls` of its own."""
    if turn := answered_turn(expected):
        answer = answer_in(expected)
        # A reply that is written down alone does not say that no tool may be called.
        is_whole = answer.calls or any(message.role == "user" for message in turn)
        reply, calls, fields = answer.reply, answer.calls if is_whole else None, dict(answer.fields)
    elif isinstance(expected, dict):
        reply, calls, fields = None, None, dict(expected)
    else:
        return Answer(expected)
    if REPLY in fields and REPLY not in own_fields:
        reply = fields.pop(REPLY)
    listed = read_calls(fields.get(TOOL_CALLS))
    if listed is not None and TOOL_CALLS not in own_fields:
        calls = listed
        del fields[TOOL_CALLS]
    return Answer(reply, calls, fields)


def read_calls(listed: Any) -> list[ToolCall] | None:
    """From tools' names, and calls in any provider's shape. None if it is no such list."""
    if not isinstance(listed, list):
        return None
    calls = []
    for item in listed:
        call = {"name": item} if isinstance(item, str) else item
        read = messages.conversation_in({"role": "assistant", TOOL_CALLS: [call]}) or []
        found = messages.tool_calls_in(read)
        if not found or not found[0].name:
            return None
        is_bare = call.keys() == {"name"}
        calls.append(ToolCall("", found[0].name, None if is_bare else found[0].args))
    return calls
