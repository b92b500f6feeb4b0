"""Write the report. Without a model it says what was found and why, and names no cause."""

from typing import Any

from langgraph.runtime import Runtime

from jobs.triage.graph import prompts
from jobs.triage.graph.consult import consult
from jobs.triage.graph.context import TriageContext
from jobs.triage.graph.drafts import draft_from_evidence
from jobs.triage.graph.grounding import check_prose
from jobs.triage.graph.state import TriageState, full_body

CUT_SHORT = "This triage was cut short by its budget."
UNANSWERED = "A request for more detail went unanswered, so this is a best effort."
AGENT_ERRED = "Some of the model's replies were unusable, and the report was made without them."
WEB_FAILED = "The web search failed, and the report was made without it."


def writer(state: TriageState, runtime: Runtime[TriageContext]) -> dict[str, Any]:
    context, findings = runtime.context, state.get("findings", [])
    similar = state.get("similar_issues", [])
    issue = f"{state['title']}\n{full_body(state)}"

    def check(draft: prompts.Draft) -> None:
        check_prose("\n".join(draft.model_dump().values()), context.code, issue=issue)

    messages = prompts.brief(
        prompts.WRITE,
        state,
        kind=state["kind"],
        severity=state["severity"],
        confidence=str(state["supervisor_confidence"]),
        findings=prompts.listed(findings[:5]),
        explanation=state.get("explanation"),
        earlier_issues=[one for one in similar if one["source"] == "issue"],
        unresolved_objection=state.get("objection"),
    )
    outcome = consult(context, state, messages, prompts.Draft, check=check, is_last_call=True)
    draft = outcome.answer or draft_from_evidence(state)

    cut_short = state.get("cut_short") or outcome.update.get("cut_short")
    if cut_short:
        context.budget.mark_cut_short()
    caveats = {
        CUT_SHORT: cut_short,
        UNANSWERED: state.get("went_unanswered"),
        AGENT_ERRED: state.get("agent_errors") or outcome.update.get("agent_errors"),
    }
    notes = [note for note, applies in caveats.items() if applies]
    for_the_team = [WEB_FAILED] if state.get("sources_failed") else []
    report = {
        "kind": state["kind"],
        "severity": state["severity"],
        "severity_reason": state["severity_reason"],
        "root_cause": " ".join([draft.root_cause, *notes]),
        "relevant_files": [
            {name: value for name, value in found.items() if name != "chance"} for found in findings
        ],
        "similar_issues": similar,
        "confidence": state["supervisor_confidence"],
        "draft_comment": draft.draft_comment,
        "ticket_draft": "\n\n".join([draft.ticket_draft, *notes, *for_the_team]),
        "mode": "model" if context.chat_model else "offline",
        "commit": context.code.commit,
        "cut_short": bool(cut_short),
    }
    return outcome.update | {"report": report}
