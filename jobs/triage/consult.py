"""Ask the model for a structured answer, within the budget, retrying a malformed reply."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Generic, TypeVar

from langchain_core.messages import AIMessage, BaseMessage, HumanMessage, ToolCall, ToolMessage
from langchain_core.tools import BaseTool
from langchain_core.utils.json import parse_json_markdown
from pydantic import BaseModel, ValidationError

from jobs.errors import BudgetExceeded
from jobs.triage.context import Budget, TriageContext
from jobs.triage.state import TriageState

OUTPUT_TOKENS = 800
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
    return budget.worst_case_usd(_WRITER_CHARACTERS, OUTPUT_TOKENS)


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
    reserve = Decimal(0) if is_last_call else writer_reserve(budget)
    messages = list(messages)
    rounds_left, attempts_left = TOOL_ROUNDS if tools else 0, ATTEMPTS

    while True:
        size = sum(len(message.text.encode(errors="replace")) for message in messages)
        cost = budget.worst_case_usd(size + _SCHEMA_CHARACTERS * (1 + len(tools)), OUTPUT_TOKENS)
        if cost and cost + reserve > budget.remaining_usd:
            return Outcome(update={"cut_short": True})
        # Explore only while there is also money to conclude.
        exploring = rounds_left > 0 and (not cost or 2 * cost + reserve <= budget.remaining_usd)
        choice = "any" if exploring else shape.__name__
        try:
            reply = model.bind_tools([shape, *tools], tool_choice=choice).invoke(messages)
        except BudgetExceeded:
            return Outcome(update={"cut_short": True})

        names = {call["name"] for call in reply.tool_calls}
        if exploring and names and shape.__name__ not in names:
            rounds_left -= 1
            calls = reply.tool_calls[:_CALLS_PER_ROUND]
            messages += [AIMessage("", tool_calls=calls), *(_run(call, tools) for call in calls)]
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
        messages.append(HumanMessage(f"Your reply was refused: {problem} Call {shape.__name__}."))


def _parse(reply: AIMessage, shape: type[Answer]) -> Answer:
    for call in reply.tool_calls:
        if call["name"] == shape.__name__:
            return shape.model_validate(call["args"])
    # Some local servers ignore a forced tool, and answer in the text.
    try:
        return shape.model_validate(parse_json_markdown(reply.text, parser=json.loads))
    except json.JSONDecodeError:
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
