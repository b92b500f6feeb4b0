"""Ask the model for a structured answer, within the budget, retrying a malformed reply."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from typing import Any, Generic, TypeVar

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, BaseMessage, HumanMessage, ToolCall, ToolMessage
from langchain_core.tools import BaseTool
from langchain_core.utils.json import parse_json_markdown
from pydantic import BaseModel, ValidationError

from jobs.errors import BudgetExceeded
from jobs.graphs.structured_output import (
    Quirks,
    call_with_quirks,
    make_room_to_reason,
    quirks_of,
    was_cut_short,
)
from jobs.triage.graph.context import Budget, TriageContext
from jobs.triage.graph.state import TriageState

OUTPUT_TOKENS = 800
_USUAL_TOKENS = 400  # for planning: the budget itself limits a longer reply
ATTEMPTS = 2
TOOL_ROUNDS = 3
_CALLS_PER_ROUND = 4
_SCHEMA_CHARACTERS = 800  # allowed for each tool's description
_WRITER_CHARACTERS = 6000  # a usual prompt of the writer's

Answer = TypeVar("Answer", bound=BaseModel)


@dataclass(frozen=True)
class Outcome(Generic[Answer]):
    """The model's answer, or else the state update that says why there is none."""

    answer: Answer | None = None
    update: dict[str, Any] = field(default_factory=dict)


def writer_reserve(budget: Budget) -> Decimal:
    return budget.likely_cost_usd(_WRITER_CHARACTERS, _USUAL_TOKENS)


def consult(
    context: TriageContext,
    state: TriageState,
    messages: list[BaseMessage],
    shape: type[Answer],
    *,
    tools: Sequence[BaseTool] = (),
    check: Callable[[Answer], None] = lambda answer: None,
    is_last_call: bool = False,
) -> Outcome[Answer]:
    """`check` raises ValueError to refuse an answer. A provider's own errors fail the job.

    The answer is asked for as a tool call and parsed here: a client that parses it raises
    on a bad reply before reporting its usage, and that call would be missing from the bill.
    """
    if context.chat_model is None or (state.get("cut_short") and not is_last_call):
        return Outcome()
    model, budget = context.chat_model(max_tokens=OUTPUT_TOKENS), context.budget
    limit = max(OUTPUT_TOKENS, quirks_of(model).least_output_tokens)
    reserve = Decimal(0) if is_last_call else writer_reserve(budget)
    messages = list(messages)
    rounds_left, attempts_left = TOOL_ROUNDS if tools else 0, ATTEMPTS

    while True:
        size = sum(len(message.text.encode(errors="replace")) for message in messages)
        cost = budget.likely_cost_usd(size + _SCHEMA_CHARACTERS * (1 + len(tools)), _USUAL_TOKENS)
        if cost and cost + reserve > budget.remaining_usd:
            return Outcome(update={"cut_short": True})
        # Explore only while there is also money to conclude.
        exploring = rounds_left > 0 and (not cost or 2 * cost + reserve <= budget.remaining_usd)
        ask = partial(_ask, messages=messages, shape=shape, tools=tools, exploring=exploring)
        try:
            reply = call_with_quirks(context.chat_model(max_tokens=limit), ask)
        except BudgetExceeded:
            return Outcome(update={"cut_short": True})

        names = {call["name"] for call in reply.tool_calls}
        if exploring and names and shape.__name__ not in names:
            rounds_left -= 1
            # As it came, since a model that reasons wants its reasoning back.
            messages += [reply, *_answers(reply, tools)]
            continue
        try:
            answer = _parse(reply, shape)
            check(answer)
        except ValueError as error:
            problem = _describe(error)
        else:
            return Outcome(answer)
        rounds_left, attempts_left = 0, attempts_left - 1
        if not attempts_left:
            message = f"The model gave no usable {shape.__name__} in {ATTEMPTS} tries: {problem}"
            return Outcome(update={"agent_errors": [message]})
        if was_cut_short(reply):
            limit = make_room_to_reason(model, limit)
        messages.append(HumanMessage(f"Your reply was refused: {problem} Call {shape.__name__}."))


def _ask(
    model: BaseChatModel,
    quirks: Quirks,
    *,
    messages: list[BaseMessage],
    shape: type[BaseModel],
    tools: Sequence[BaseTool],
    exploring: bool,
) -> AIMessage:
    choice: str | None = "any" if exploring else shape.__name__
    if not quirks.can_force_tool:
        how = "Use the other tools if you need them, and then" if exploring else "Now"
        # Kept in the conversation: signed reasoning is tied to all that came before it.
        messages.append(HumanMessage(f"{how} answer by calling {shape.__name__}."))
        choice = None
    prompt = messages if quirks.can_replay_calls else list(map(_as_plain_text, messages))
    return model.bind_tools([shape, *tools], tool_choice=choice).invoke(prompt)


def _as_plain_text(message: BaseMessage) -> BaseMessage:
    if isinstance(message, AIMessage):
        calls = [f"{call['name']}({json.dumps(call['args'])})" for call in message.tool_calls]
        return HumanMessage(f"You called {', '.join(calls)}.")
    if isinstance(message, ToolMessage):
        return HumanMessage(f"The tool returned this JSON string: {json.dumps(message.text)}")
    return message


def _answers(reply: AIMessage, tools: Sequence[BaseTool]) -> list[ToolMessage]:
    """One for every call, as providers refuse a conversation in which a call has none."""
    left_out = [*reply.tool_calls[_CALLS_PER_ROUND:], *reply.invalid_tool_calls]
    excuse = f"Not run. Make at most {_CALLS_PER_ROUND} calls at once, with valid arguments."
    return [
        *(_run(call, tools) for call in reply.tool_calls[:_CALLS_PER_ROUND]),
        *(ToolMessage(excuse, tool_call_id=call["id"] or "") for call in left_out),
    ]


def _parse(reply: AIMessage, shape: type[Answer]) -> Answer:
    for call in reply.tool_calls:
        if call["name"] == shape.__name__:
            return shape.model_validate(call["args"])
    # Some local servers ignore a forced tool, and answer in the text.
    try:
        return shape.model_validate(parse_json_markdown(reply.text, parser=json.loads))
    except json.JSONDecodeError:
        if was_cut_short(reply):
            raise ValueError("it reached its output limit before the answer ended.") from None
        raise ValueError("it was not valid JSON.") from None


def _run(call: ToolCall, tools: Sequence[BaseTool]) -> ToolMessage:
    tool = next((tool for tool in tools if tool.name == call["name"]), None)
    try:
        result = tool.invoke(call["args"]) if tool else "There is no such tool."
    except ValidationError as error:
        result = _describe(error)
    text = result if isinstance(result, str) else json.dumps(result, ensure_ascii=False)
    return ToolMessage(text, tool_call_id=call["id"] or "")


def _describe(error: ValueError) -> str:
    if not isinstance(error, ValidationError):
        return str(error)
    faults = [f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()]
    return f"{'; '.join(faults[:5])}."
