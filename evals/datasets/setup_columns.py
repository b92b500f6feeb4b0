"""A file's columns for a conversation: turns, context, config, answers, match and tool calls.

Other data goes by these names too, such as a `context` of retrieved text. So a column counts only
if the graph has no such field and its cells have the right shape, or if it is named `setup.NAME`.
"""

import re
from collections.abc import Collection, Sequence
from typing import Any

from evals.datasets import exports
from evals.datasets.columns import EXPECTED, INPUT, section_of, states_answer
from evals.datasets.fields import MESSAGES, GraphFields
from evals.datasets.setups import EARLIER_TURNS
from evals.scorers.expectation import REPLY, TOOL_CALLS, read_calls
from jobs.errors import InvalidInput
from jobs.files.cells import bare_name, column_name, decode_cell

SETUP, TURNS, ANSWERS = "setup", "turns", "answers"
_CALL_COLUMNS = ("expectedtoolcalls", "expectedtools")
_MATCH = re.compile(r"\W*(tool|arg|reply|ignore)\w*\W*[=:]", re.IGNORECASE)


def find_setup_columns(
    rows: Sequence[dict[str, Any]], fields: GraphFields, *, chosen: Collection[str]
) -> dict[str, str]:
    """What each such column gives. `chosen` are those that the user said are something else."""
    columns = list({column: None for row in rows for column in row})
    names = set(map(column_name, columns))
    # With no schema, a loose column may be a field of the input.
    is_known = bool(fields.inputs) or TURNS in names or INPUT in map(section_of, columns)
    has_expected = TURNS in names or any(map(states_answer, columns))
    found = {}
    for column in columns:
        name = column_name(column)
        if bare_name(column) in chosen or fields.inputs.find(column) or fields.outputs.find(column):
            continue
        if column.lower().startswith(f"{SETUP}."):
            found[column] = column_name(column.partition(".")[2])
        elif bare_name(column) in _CALL_COLUMNS and MESSAGES in fields.outputs.types:
            found[column] = TOOL_CALLS
        elif is_known and name in (SETUP, TURNS, ANSWERS, "context", "config", "match"):
            cells = [decode_cell(row[column]) for row in rows if row.get(column) not in (None, "")]
            is_second_input = name == TURNS and any(
                row.get(column) and any(section_of(c) == INPUT and row[c] for c in row)
                for row in rows
            )
            if cells and not is_second_input and all(_fits(name, c, has_expected) for c in cells):
                found[column] = name
    return found


def _fits(name: str, cell: Any, has_expected: bool) -> bool:
    if name == ANSWERS:
        listed = cell if isinstance(cell, list) else [cell]
        return has_expected or all(map(_is_decision, listed))
    if name == "match":
        return cell == {} or bool(_MATCH.match(str(cell)))
    if isinstance(cell, str):  # Broken JSON is then refused, and does not pass for metadata.
        return bool(re.match(r"\[" if name == TURNS else r"\{\s*[\"']", cell))
    return isinstance(cell, list if name == TURNS else dict)


def _is_decision(answer: Any) -> bool:
    return answer in ("approve", "reject") or (isinstance(answer, dict) and "decisions" in answer)


def take_setup(
    row: dict[str, Any], columns: dict[str, str], fields: GraphFields
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Takes these columns out of the row. Returns the setup, and the last of any `turns`."""
    cells = {name: row.pop(column, None) for column, name in columns.items()}
    setup: dict[str, Any] = {
        name: decode_cell(cell) for name, cell in cells.items() if cell not in (None, "")
    }
    if not isinstance(whole := setup.pop(SETUP, {}), dict):
        raise InvalidInput(f'"{SETUP}" must be an object.')
    setup = {**whole, **setup}
    if (listed := setup.pop(TURNS, None)) is None:
        return setup, {}
    if not isinstance(listed, list) or not listed:
        raise InvalidInput(f'"{TURNS}" must be a list, of one turn or more.')
    turns = [_turn(item, fields) for item in _as_turns(listed)]
    if answers := [answer for turn in turns for answer in turn.pop(ANSWERS)]:
        if ANSWERS in setup:
            raise InvalidInput(f'give "{ANSWERS}" for the example or for its turns, not for both.')
        setup[ANSWERS] = answers
    last = turns.pop()
    if EXPECTED in last and any(section_of(c) == EXPECTED and row[c] is not None for c in row):
        raise InvalidInput("both the example and its last turn have an expected output. Keep one.")
    return setup | {EARLIER_TURNS: turns}, last


def with_calls(expected: Any, calls: Any, fields: GraphFields) -> Any:
    """The expected output with a column's tool calls. Refuses calls that cannot be read."""
    if calls is not None:
        names = re.findall(r"[^\s,;|]+", calls) if isinstance(calls, str) else None
        is_names = names and all(re.fullmatch(r"[\w.-]+", name) for name in names)
        expected = expected if isinstance(expected, dict) else {REPLY: expected}
        expected = expected | {TOOL_CALLS: names if is_names else calls}
    has_calls = isinstance(expected, dict) and expected.get(TOOL_CALLS) is not None
    is_chat = MESSAGES in fields.outputs.types and TOOL_CALLS not in fields.outputs.types
    if has_calls and is_chat and read_calls(expected[TOOL_CALLS]) is None:
        raise InvalidInput(
            'the expected tool calls must be a list like [{"name": "refund", "args": {"id": 1}}].'
        )
    return expected


def _as_turns(items: list[Any]) -> list[Any]:
    """In a list of messages, what follows each of the user's is what that turn expects."""
    if not exports.is_conversation(items):
        return items
    asked = [at for at, item in enumerate(items) if exports.role_of(item) == "user"]
    if not asked:
        raise InvalidInput("the conversation has no message from the user.")
    turns: list[dict[str, Any]] = []
    for at, end in zip(asked, [*asked[1:], None], strict=True):
        given = items[at if turns else 0 : at + 1]
        reply = exports.as_reply(items[at + 1 : end])
        turns.append({INPUT: given} | ({EXPECTED: reply} if reply else {}))
    return turns


def _turn(item: Any, fields: GraphFields) -> dict[str, Any]:
    if not (isinstance(item, dict) and INPUT in item and item.keys() <= {INPUT, EXPECTED, ANSWERS}):
        item = {INPUT: item}
    if item[INPUT] in (None, "", {}, []):
        raise InvalidInput("a turn has no input.")
    input, answers = exports.as_input(item[INPUT], fields), item.get(ANSWERS, [])
    if fields.inputs and input.keys().isdisjoint(fields.inputs.types):
        raise InvalidInput('a turn must be text, the graph\'s input, or {"input", "expected"}.')
    turn = {INPUT: input, ANSWERS: answers if isinstance(answers, list) else [answers]}
    if item.get(EXPECTED) not in (None, "", {}):
        turn[EXPECTED] = with_calls(exports.as_expected(item[EXPECTED], fields), None, fields)
    return turn
