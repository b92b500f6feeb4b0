"""Finds the conversation in a value, and its turns, last question and last reply."""

from collections.abc import Iterator, Sequence
from typing import Any

from jobs.messages.parts import Message, ToolCall
from jobs.messages.shapes import read_message

Place = tuple[str | int, ...]

# Where states, requests and providers' replies keep their messages, likeliest first.
_HOLDERS = (
    *("messages", "contents", "message", "output", "input", "choices", "candidates"),
    *("generations", "content", "command", "update", "values", "kwargs"),
)
# These list alternative replies, of which the first is the one that was used.
_ALTERNATIVES = ("choices", "candidates", "generations")
_MAX_DEPTH = 6


def conversation_in(value: Any) -> list[Message] | None:
    """The messages of an input, output, state, provider's reply or list. None if it has none."""
    return [message for _, message in messages_with_paths(value)] or None


def beside_conversation(value: Any) -> Any:
    """What a value holds apart from its conversation, such as the other keys of a state."""
    items = _find_items(value)
    if not items:
        return value
    path = items[0][0]
    if isinstance(value, dict) and path:
        return {key: item for key, item in value.items() if key != path[0]}
    return {}


def is_one_message(value: Any) -> bool:
    """Whether the value is itself a message, and not something that holds some."""
    return read_message(value, bare=False) is not None


def latest_turn(messages: Sequence[Message]) -> list[Message]:
    """The user's last message, or run of messages, and everything after it."""
    return turns_of(messages)[-1] if messages else []


def turns_of(messages: Sequence[Message]) -> list[list[Message]]:
    """Split a conversation wherever the user speaks again after an answer."""
    turns: list[list[Message]] = []
    answered = True
    for message in messages:
        if not turns or (message.role == "user" and answered):
            turns.append([])
            answered = False
        turns[-1].append(message)
        answered = answered or message.role in ("assistant", "tool")
    return turns


def last_question(value: Any) -> str:
    """What the user last wrote, or "" if there is no such text."""
    messages = reversed(conversation_in(value) or [])
    return next((message.text for message in messages if _is_question(message)), "")


def last_reply(value: Any) -> str:
    """What the assistant last wrote in the latest turn, or "" if it has not answered."""
    reply = reply_message(value)
    return reply.text if reply else ""


def reply_message(value: Any) -> Message | None:
    """The message whose text `last_reply` returns."""
    found = find_reply(value)
    return found[1] if found else None


def reply_place(value: Any) -> Place | None:
    """The keys and indexes that lead to the last reply."""
    found = find_reply(value)
    return found[0] if found else None


def tool_calls_in(messages: Sequence[Message]) -> list[ToolCall]:
    return [call for message in messages for call in message.tool_calls]


def messages_with_paths(value: Any) -> Iterator[tuple[Place, Message]]:
    for path, messages in _find_items(value):
        for message in messages:
            yield path, message


def find_reply(value: Any) -> tuple[Place, Message] | None:
    for path, message in reversed(list(messages_with_paths(value))):
        if message.role == "user":
            return None
        if message.role == "assistant" and message.text.strip():
            return path, message
    return None


def _is_question(message: Message) -> bool:
    return message.role == "user" and bool(message.text.strip()) and not message.is_guidance


def find_question(value: Any) -> Place:
    for path, message in reversed(list(messages_with_paths(value))):
        if _is_question(message):
            return path
    raise ValueError("There is no question.")


def _find_items(value: Any, path: Place = ()) -> list[tuple[Place, list[Message]]]:
    """Each stored message's path and reading. One can hold several tools' results."""
    if len(path) > _MAX_DEPTH:
        return []
    # Only the name `messages` says that a bare string is something that a user said.
    named = path[-1:] == ("messages",)
    if isinstance(value, list | tuple):
        return _items_of_list(value, path, named=named)
    if (messages := read_message(value, bare=named)) is not None:
        return [(path, messages)]
    if not isinstance(value, dict):
        return []
    others = (key for key, item in value.items() if isinstance(item, list) and not path)
    for key in dict.fromkeys((*_HOLDERS, *others)):
        if key in value and (items := _find_items(value[key], (*path, key))):
            return items
    return []


def _items_of_list(
    value: Sequence[Any], path: Place, *, named: bool
) -> list[tuple[Place, list[Message]]]:
    if not value:
        return []
    if named and isinstance(value[-1], str) and (pair := read_message(value, bare=False)):
        return [(path, pair)]
    read = [((*path, index), read_message(item, bare=True)) for index, item in enumerate(value)]
    items = [(at, messages) for at, messages in read if messages is not None]
    whole = len(items) == len(value) and not all(isinstance(item, str) for item in value)
    if items and (named or whole):
        return items
    # A model is called with a batch of conversations, and answers with alternatives.
    if isinstance(value[0], list) or any(key in path for key in _ALTERNATIVES):
        return _find_items(value[0], (*path, 0))
    return []
