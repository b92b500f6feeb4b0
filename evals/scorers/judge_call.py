"""Gets a verdict from the judge's model, whatever that model refuses."""

import json
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.utils.json import parse_json_markdown

from evals.scorers.judge_payer import JudgePayer
from jobs.graphs.chat_models import chat_model
from jobs.graphs.structured_output import Quirks, call_with_quirks, make_room_to_reason, quirks_of
from jobs.metering import paid_by

Prompt = list[tuple[str, str]]


def ask_judge(
    name: str, prompt: Prompt, schema: dict[str, Any], *, payer: JudgePayer, max_tokens: int
) -> Any:
    """Asks once more, with a higher limit, where reasoning left no room for the verdict."""
    model = chat_model(name, max_tokens=max_tokens)
    limit = max(max_tokens, quirks_of(model).least_output_tokens)
    try:
        verdict = _ask(chat_model(name, max_tokens=limit), prompt, schema, payer)
    except Exception:
        if not payer.hit_a_limit:
            raise
    if not payer.hit_a_limit:
        return verdict
    roomier = chat_model(name, max_tokens=make_room_to_reason(model, limit))
    return _ask(roomier, prompt, schema, payer)


def _ask(model: BaseChatModel, prompt: Prompt, schema: dict[str, Any], payer: JudgePayer) -> Any:
    def call(model: BaseChatModel, quirks: Quirks) -> Any:
        if quirks.can_force_tool:
            return model.with_structured_output(schema).invoke(prompt)
        asked = [*prompt, ("user", f"Give your verdict by calling {schema['title']}.")]
        reply = model.bind_tools([schema]).invoke(asked)
        if reply.tool_calls:
            return reply.tool_calls[0]["args"]
        return parse_json_markdown(reply.text, parser=json.loads)

    with paid_by(payer):
        return call_with_quirks(model, call)
