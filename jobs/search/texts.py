"""What a job was asked, what it answered, and what it was labelled with, as plain text."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from jobs.messages import (
    beside_conversation,
    conversation_in,
    last_question,
    latest_turn,
    turns_of,
)
from jobs.models import Job
from jobs.privacy.redaction import mask_text
from jobs.search.words import normalise

# Of the messages, and of the other fields, in each of the input, the output and the correction.
# Also of the questions with their answers.
LONGEST_TEXT = 50_000
LONGEST_METADATA = 5000
LONGEST_TITLE = 240
# More than this without a space is a file's bytes.
LONGEST_TOKEN = 2000
TITLE_KEYS = ("title", "question", "query", "text", "prompt", "topic")
# The protocol puts these on every run, so their words would find nothing in particular.
_SERVERS_KEYS = ("graph_id", "assistant_id")


def title_of(job: Job) -> str:
    given = job.input if isinstance(job.input, dict) else {}
    named = next((given[key] for key in TITLE_KEYS if given.get(key)), "")
    # A command goes on with what the thread last asked.
    title = last_question(given) or named or last_question(job.output)
    return " ".join(str(title)[: 2 * LONGEST_TITLE].split())[:LONGEST_TITLE]


def text_of(job: Job, questions: list[Any]) -> str:
    # A thread's output repeats every earlier turn, and those have jobs of their own.
    is_turn = job.shares_checkpoints
    labels = [value for key, value in job.all_metadata.items() if key not in _SERVERS_KEYS]
    parts = (
        *_said(job.input),
        *_said(job.corrected_output, last_turn_only=is_turn),
        *_said(job.output, last_turn_only=is_turn),
        _first(_leaves(questions)),
        _first([job.error["message"]] if job.error else ()),
        _first(map(mask_text, _leaves(labels)), LONGEST_METADATA),
    )
    return "\n".join(dict.fromkeys(text for part in parts for text in part))


def _said(value: Any, *, last_turn_only: bool = False) -> Iterator[Iterable[str]]:
    if value is None:
        return
    value = _without_early_turns(value) if last_turn_only else value
    messages = conversation_in(value) or []
    kept = latest_turn(messages) if last_turn_only else messages
    # From the end, or a long history or a pasted document would leave no room for the answer.
    texts = (each.text for each in reversed(kept) if each.role in ("user", "assistant"))
    yield reversed(list(_first(texts)))
    # An answer may also stand beside the messages, as `structured_response` does.
    beside = beside_conversation(value)
    fields = beside.values() if isinstance(beside, dict) else [beside]
    # Short fields first, so that retrieved documents cannot crowd an answer out.
    texts_of_fields = sorted(map(list, map(_leaves, fields)), key=lambda each: sum(map(len, each)))
    yield _first(chain.from_iterable(texts_of_fields))


def _without_early_turns(value: Any) -> Any:
    """So that a thread's 200th turn takes no longer to read than its second."""
    messages, length = value.get("messages") if isinstance(value, dict) else None, 4
    while isinstance(messages, list) and length < len(messages):
        end = {"messages": messages[-length:]}
        turns = turns_of(conversation_in(end) or [])
        if len(turns) > 1:
            return value | end
        length *= 4
    return value


def _leaves(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _leaves(inner)
    elif isinstance(value, str):
        if len(value) < LONGEST_TOKEN or " " in value or not value.isascii():
            yield value
    elif type(value) is int:
        yield str(value)


def _first(texts: Iterable[str], room: int = LONGEST_TEXT) -> Iterator[str]:
    for text in texts:
        if kept := " ".join(normalise(text[:room]).split())[:room]:
            yield kept
            if (room := room - len(kept)) <= 0:
                return
