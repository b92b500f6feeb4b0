"""Rank files from the evidence; with a model, let it search and read further."""

from typing import Any

from langgraph.runtime import Runtime

from jobs.triage.graph import prompts
from jobs.triage.graph.codebase import Codebase
from jobs.triage.graph.consult import consult
from jobs.triage.graph.context import TriageContext
from jobs.triage.graph.grounding import check_prose, place_exists
from jobs.triage.graph.ranking.model import MOST_FINDINGS
from jobs.triage.graph.state import Finding, TriageState, full_body
from jobs.triage.graph.tools import read_code, search_code


def codebase_search(state: TriageState, runtime: Runtime[TriageContext]) -> dict[str, Any]:
    context, rounds = runtime.context, state.get("search_rounds", 0)
    findings: list[Finding] = search_code.invoke(
        {
            # Guidance weighs as much as the title: it comes from someone who knows the code.
            "query": f"{prompts.guidance()} {state['title']}".strip(),
            "details": full_body(state),
            "keep_template": rounds > 0 and not state.get("findings"),
        }
    )
    update = {
        "findings": findings,
        "explanation": "",
        "critic_confidence": None,
        "search_rounds": rounds + 1,
        "stage": "to_check",
    }
    if context.chat_model is None:
        return update

    def check(located: prompts.Located) -> None:
        for place in located.places:
            if not place_exists(context.code, place.path, place.line):
                raise ValueError(f"{place.path}:{place.line} is not in the repository.")
        prose = "\n".join([located.explanation, *(place.reason for place in located.places)])
        check_prose(prose, context.code, issue=f"{state['title']}\n{full_body(state)}")

    messages = prompts.brief(
        prompts.SEARCH,
        state,
        hypothesis=state["hypothesis"],
        objection_to_last_attempt=state.get("objection"),
        candidates=prompts.listed(findings),
        code=[
            read_code.invoke({"path": found["path"], "line": found["line"], "count": 30})
            for found in findings[:2]
        ],
    )
    outcome = consult(
        context, state, messages, prompts.Located, tools=[search_code, read_code], check=check
    )
    if outcome.answer is None:
        return update | outcome.update
    return update | {
        "findings": _merge(outcome.answer.places, findings, context.code),
        "explanation": outcome.answer.explanation,
    }


def _merge(places: list[prompts.Place], ranked: list[Finding], code: Codebase) -> list[Finding]:
    """Put the model's places first, and fill the list from the ranking."""
    chances = {found["path"]: found["chance"] for found in ranked}
    merged: dict[str, Finding] = {}
    for place in places:
        source = code.read(place.path)
        holder = source.definition_at(place.line) if source else None
        finding = Finding(
            path=place.path,
            symbol=holder.symbol if holder else None,
            line=place.line,
            reason=place.reason,
            chance=chances.get(place.path, 0),
        )
        merged.setdefault(place.path, finding)
    for finding in ranked:
        merged.setdefault(finding["path"], finding)
    return list(merged.values())[:MOST_FINDINGS]
