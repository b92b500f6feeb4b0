"""Check the findings against the code. An objection sends the search round again."""

from typing import Any

from langgraph.runtime import Runtime

from jobs.triage.graph import prompts
from jobs.triage.graph.consult import consult
from jobs.triage.graph.context import TriageContext
from jobs.triage.graph.grounding import place_exists
from jobs.triage.graph.state import TriageState
from jobs.triage.graph.tools import read_code

MOST_SEARCH_ROUNDS = 2


def critic(state: TriageState, runtime: Runtime[TriageContext]) -> dict[str, Any]:
    context = runtime.context
    # The index may have been refreshed while the job was paused.
    findings = [
        found
        for found in state["findings"]
        if place_exists(context.code, found["path"], found["line"])
    ]
    update: dict[str, Any] = {"findings": findings, "objection": ""}
    if not findings:
        update["objection"] = "No code was found that matches the issue."
    elif findings[0] != state["findings"][0]:
        update["objection"] = "The code has changed since it was searched."
    else:
        messages = prompts.brief(
            prompts.CRITICISE,
            state,
            explanation=state["explanation"],
            findings=prompts.listed(findings[:5]),
            code=[
                read_code.invoke({"path": found["path"], "line": max(found["line"] - 10, 1)})
                for found in findings[:2]
            ],
        )
        outcome = consult(context, state, messages, prompts.Verdict)
        update |= outcome.update
        if verdict := outcome.answer:
            update["critic_confidence"] = verdict.confidence
            update["objection"] = verdict.objection.strip()

    cut_short = state.get("cut_short") or update.get("cut_short")
    again = update["objection"] and state["search_rounds"] < MOST_SEARCH_ROUNDS and not cut_short
    return update | {"stage": "to_search" if again else "checked"}
