"""The habits of other tools' exports: Langfuse's items, and OpenAI's and LangSmith's chats."""

import json
from collections.abc import Collection
from contextlib import suppress
from typing import Any, TypeGuard

from evals.datasets.columns import section_of
from evals.datasets.fields import MESSAGES, QUESTION_NAMES, GraphFields
from evals.scorers.expectation import answer_in
from jobs.errors import InvalidInput
from jobs.files.cells import bare_name
from jobs.files.records import Row
from jobs.messages import conversation_in

_LANGFUSE_COLUMNS = {"datasetid", "datasetname", "sourcetraceid"}
_SHAREGPT_ROLES = {"system": "system", "human": "user", "gpt": "assistant"}


def is_archived(row: dict[str, Any]) -> bool:
    """Langfuse exports archived items with the others, and leaves them out of its own runs."""
    status = next((value for name, value in row.items() if name.lower() == "status"), None)
    if not isinstance(status, str) or status.upper() != "ARCHIVED":
        return False
    names = set(map(bare_name, row))
    return "input" in names and (status.isupper() or bool(names & _LANGFUSE_COLUMNS))


def unwrap_row(row: dict[str, Any], header: tuple[str, ...], fields: GraphFields) -> dict[str, Any]:
    if row.keys() == {"item"} and isinstance(row["item"], dict):  # OpenAI's evals
        return row["item"]
    turns = row.get("conversations")
    if _is_sharegpt(turns) and MESSAGES not in row and fields.inputs.find(MESSAGES):
        chat = [{"role": _SHAREGPT_ROLES[turn["from"]], "content": turn["value"]} for turn in turns]
        return {name: cell for name, cell in row.items() if cell is not turns} | {MESSAGES: chat}
    if "expectedOutput" in header:  # Langfuse writes these cells as JSON, be they text or null.
        row = dict(row)
        for name, cell in row.items():
            if section_of(name) and (cell == "null" or cell.startswith('"')):
                with suppress(ValueError):
                    row[name] = json.loads(cell)
    return row


def _is_sharegpt(turns: Any) -> TypeGuard[list[dict[str, Any]]]:
    return isinstance(turns, list) and all(
        isinstance(turn, dict) and str(turn.get("from")) in _SHAREGPT_ROLES and "value" in turn
        for turn in turns or [None]
    )


def rows_of_columns(value: Any, fields: GraphFields) -> list[dict[str, Any]] | None:
    """Read a table that is one object with a key for each column, as pandas and Ragas write it."""
    if not isinstance(value, dict) or not value:
        return None
    first = next(iter(value.values()))
    if isinstance(first, dict) and first and all(map(str.isdigit, first)):
        if all(isinstance(c, dict) and c.keys() == first.keys() for c in value.values()):
            return [{name: column[at] for name, column in value.items()} for at in first]
    elif all(isinstance(c, list) and len(c) == len(first) for c in value.values()):
        # Only a field that takes no list shows that these are not one example's own lists.
        for name, column in value.items():
            is_question = bare_name(name).removesuffix("s") in QUESTION_NAMES
            field = fields.main_input() if is_question else None
            takes = fields.inputs.types.get(fields.inputs.find(name) or field or "")
            if takes == {"string"} and all(isinstance(cell, str) for cell in column):
                rows = zip(*value.values(), strict=True)
                return [dict(zip(value, row, strict=True)) for row in rows]
    return None


def as_objects(rows: list[Row], fields: GraphFields) -> list[Row]:
    """A file may list bare questions, or bare conversations."""
    if all(isinstance(row.value, str) and row.item for row in rows):
        return [Row(row.line, {"input": row.value}, row.item) for row in rows]
    if not fields.inputs.find(MESSAGES):
        return rows
    chats: list[Row] = []
    for row in rows:
        if is_conversation(row.value):
            chats.append(Row(row.line, {MESSAGES: row.value}, row.item))
        elif not (row.item and role_of(row.value)):
            return rows
        elif row.item == 1 or not chats:  # The reader takes JSON's lists apart.
            chats.append(Row(row.line, {MESSAGES: [row.value]}))
        else:
            chats[-1].value[MESSAGES].append(row.value)
    return chats


def alpaca_columns(columns: Collection[str], fields: GraphFields) -> tuple[str, str] | None:
    """In Alpaca's layout, the question is `instruction`, followed by any `input`."""
    names = {bare_name(column): column for column in columns}
    is_alpaca = "instruction" in names and names.keys() & QUESTION_NAMES == {"input"}
    if is_alpaca and fields.main_input() and not fields.inputs.find("instruction"):
        return names["instruction"], names["input"]
    return None


def has_no_question(row: dict[str, Any]) -> bool:
    """Files for fine-tuning may hold a reply to a system message alone."""
    messages = row.get(MESSAGES)
    return ends_in_reply(messages) and "user" not in map(role_of, messages or ())


def is_conversation(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(role_of, value))


def ends_in_reply(value: Any) -> bool:
    return is_conversation(value) and role_of(value[-1]) == "assistant"


def split_reply(messages: list[Any]) -> tuple[list[Any], Any]:
    """What follows the user's last message is the graph's to do, and so is expected."""
    asked = [at for at, message in enumerate(messages) if role_of(message) == "user"]
    if not asked:
        raise InvalidInput("the conversation has no message from the user.")
    return messages[: asked[-1] + 1], as_reply(messages[asked[-1] + 1 :])


def as_reply(messages: list[Any]) -> Any:
    """The text of a model's reply, with its tool calls if it made any. Empty with neither."""
    answer = answer_in(list(map(_filled, messages)))
    if answer.calls is None:
        return ""
    return answer.as_json() if answer.calls else answer.reply or ""


def as_input(value: Any, fields: GraphFields) -> dict[str, Any]:
    """An object of the graph's fields, from that, a conversation or a bare question."""
    if isinstance(value, dict):
        # LangSmith's chat datasets keep the conversation under "input".
        name = next(iter(value)) if len(value) == 1 else ""
        is_foreign = fields.inputs and name in ("input", MESSAGES) and not fields.inputs.find(name)
        if not (is_foreign and is_conversation(value[name])):
            return fields.inputs.respell(value)
        value = value[name]
    if is_conversation(value) and (not fields.inputs or fields.inputs.find(MESSAGES)):
        return {MESSAGES: [_flat(message) for message in value]}
    if (main := fields.main_input()) is None:
        raise InvalidInput(
            'the input must be a JSON object, or a column a field: "input.NAME". '
            "Or name its field, with --input-column COLUMN=FIELD."
        )
    if is_conversation(value) and fields.inputs.types[main] == {"string"}:
        if [role_of(message) for message in value] != ["user"]:
            raise InvalidInput(f'it is a conversation, and the graph takes one text, "{main}".')
        value = _text(value[0])
    if main == MESSAGES and not isinstance(value, list):
        value = [{"role": "user", "content": str(value)}]
    return {main: value}


def as_expected(value: Any, fields: GraphFields) -> Any:
    """A reply that is given as a message counts as its text and its tool calls."""
    if not isinstance(value, dict) or not fields.outputs:
        return value
    if not any(map(fields.outputs.find, value)):
        reply = next(iter(value.values())) if set(value) in ({"output"}, {"message"}) else value
        if role_of(reply) == "assistant" and (said := as_reply([reply])):
            return said
    return fields.outputs.respell(value)


def _flat(message: dict[str, Any]) -> dict[str, Any]:
    data = message.get("data")
    return data | {"type": message.get("type")} if isinstance(data, dict) else message


def role_of(message: Any) -> str:
    """Empty for what is no message."""
    read = conversation_in([_filled(message)]) if isinstance(message, dict) else None
    return read[-1].role if read else ""


def _filled(message: dict[str, Any]) -> dict[str, Any]:
    """An export may leave out content that is empty."""
    return {"content": ""} | message if "role" in message else message


def _text(message: dict[str, Any]) -> str:
    return "".join(each.text for each in conversation_in([message]) or ())
