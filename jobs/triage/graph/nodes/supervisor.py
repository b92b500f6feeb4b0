"""Choose the next agent and keep the confidence. It follows rules, so routing costs nothing."""

from typing import Literal

from langgraph.runtime import Runtime
from langgraph.types import Command

from jobs.triage.graph.calibration import calibrated
from jobs.triage.graph.consult import writer_reserve
from jobs.triage.graph.context import TriageContext
from jobs.triage.graph.nodes.human_input import QUESTIONS
from jobs.triage.graph.state import TriageState

MOST_HOPS = 12

_WORTH_ASKING = 0.35  # above this, even a few words have given a usable lead
_NEVER_CERTAIN = 0.95
_DOUBTFUL = 0.45  # just under the line, so that a person looks at the report
_UNANSWERED_FACTOR = 0.7

Next = Literal["codebase_search", "web_search", "critic", "human_input", "writer"]


def supervisor(state: TriageState, runtime: Runtime[TriageContext]) -> Command[Next]:
    context = runtime.context
    hops = state.get("hops", 0) + 1
    cut_short = state.get("cut_short", False)
    if context.chat_model and state["stage"] != "checked":
        reserve = writer_reserve(context.budget)
        cut_short = cut_short or (reserve > 0 and context.budget.remaining_usd < 2 * reserve)
    state = {**state, "cut_short": cut_short}
    return Command(
        goto="writer" if hops >= MOST_HOPS else _next_agent(state, context),
        update={"hops": hops, "cut_short": cut_short, "supervisor_confidence": confidence(state)},
    )


def confidence(state: TriageState) -> float:
    """Estimate the chance that the first file is the one to change."""
    if not (findings := state.get("findings")):
        return 0.0
    chance = calibrated(findings[0]["chance"])
    # Models overrate themselves, so the critic's view is only half of the estimate.
    if (judged := state.get("critic_confidence")) is not None:
        chance = (chance + judged) / 2
    if state.get("objection") or state.get("agent_errors") or state.get("cut_short"):
        chance = min(chance, _DOUBTFUL)
    if state.get("went_unanswered"):
        chance *= _UNANSWERED_FACTOR
    return round(min(chance, _NEVER_CERTAIN), 3)


def _next_agent(state: TriageState, context: TriageContext) -> Next:
    # Searching the index is free, so even a job without money gets that far.
    if state["stage"] == "to_search":
        return "codebase_search"
    if state["cut_short"]:
        return "writer"
    if state["stage"] == "to_check":
        return "human_input" if context.interactive and _should_ask(state) else "critic"
    return "writer" if "similar_issues" in state else "web_search"


def _should_ask(state: TriageState) -> bool:
    may_ask = len(state.get("answers", [])) < len(QUESTIONS) and not state.get("went_unanswered")
    return may_ask and state["is_thin"] and confidence(state) < _WORTH_ASKING
