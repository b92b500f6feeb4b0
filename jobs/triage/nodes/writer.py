"""Write the report. Without a model it says what was found and why, and names no cause."""

from typing import Any

from langgraph.runtime import Runtime

from jobs.triage import prompts
from jobs.triage.consult import consult
from jobs.triage.context import TriageContext
from jobs.triage.grounding import check_prose
from jobs.triage.nodes.supervisor import CONFIDENT
from jobs.triage.state import Finding, TriageState, full_body

CUT_SHORT = "This triage was cut short by its budget."
UNANSWERED = "A request for more detail went unanswered, so this is a best effort."
AGENT_ERRED = "Some of the model's replies were unusable, and the report was made without them."

_KIND_NAMES = {"bug": "a bug", "feature": "a feature request", "question": "a question"}


def writer(state: TriageState, runtime: Runtime[TriageContext]) -> dict[str, Any]:
    context, findings = runtime.context, state.get("findings", [])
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
        unresolved_objection=state.get("objection"),
    )
    outcome = consult(context, state, messages, prompts.Draft, check=check, is_last_call=True)
    draft = outcome.answer or _draft_from_evidence(state, findings)

    cut_short = state.get("cut_short") or outcome.update.get("cut_short")
    if cut_short:
        context.budget.mark_cut_short()
    caveats = {
        CUT_SHORT: cut_short,
        UNANSWERED: state.get("went_unanswered"),
        AGENT_ERRED: state.get("agent_errors") or outcome.update.get("agent_errors"),
    }
    notes = [note for note, applies in caveats.items() if applies]
    report = {
        "kind": state["kind"],
        "severity": state["severity"],
        "severity_reason": state["severity_reason"],
        "root_cause": " ".join([draft.root_cause, *notes]),
        "relevant_files": [
            {name: value for name, value in found.items() if name != "chance"} for found in findings
        ],
        "similar_issues": state.get("similar_issues", []),
        "confidence": state["supervisor_confidence"],
        "draft_comment": draft.draft_comment,
        "ticket_draft": "\n\n".join([draft.ticket_draft, *notes]),
        "mode": "model" if context.chat_model else "offline",
        "commit": context.code.commit,
        "cut_short": bool(cut_short),
    }
    return outcome.update | {"report": report}


def _draft_from_evidence(state: TriageState, findings: list[Finding]) -> prompts.Draft:
    is_bug, sure = state["kind"] == "bug", state["supervisor_confidence"] >= CONFIDENT
    places = "\n".join(f"- {_place(found)}: {found['reason']}" for found in findings[:3])
    if not findings:
        lead = "Nothing in the code matches the issue."
    else:
        opening = "The evidence points to" if sure else "The evidence is weak. Its best lead is"
        lead = f"{opening} {_place(findings[0])}. {findings[0]['reason']}"
    cause = state.get("explanation") or ("The cause itself is not established." if is_bug else "")

    comment = [f"Thanks for writing in. This reads as {_KIND_NAMES[state['kind']]}."]
    if findings and (sure or not state["is_thin"]):
        hedge = "points here" if sure else "found no clear match; these are only leads"
        comment.append(f"An automated search of the code {hedge}:\n\n{places}")
    if is_bug and not sure:
        comment.append("Steps to reproduce it, your version and any stack trace would help.")
    elif not sure and state["is_thin"]:
        comment.append("Could you say more about what you are trying to do?")

    ticket = [
        f"# {state['title']}",
        f"Kind: {state['kind']}. Severity: {state['severity']}. {state['severity_reason']}",
        f"Where to start:\n\n{places}" if findings else lead,
    ]
    return prompts.Draft(
        root_cause=f"{lead} {cause}".strip(),
        draft_comment="\n\n".join(comment),
        ticket_draft="\n\n".join(ticket),
    )


def _place(found: Finding) -> str:
    place = f"`{found['path']}:{found['line']}`"
    return f"`{found['symbol']}` in {place}" if found["symbol"] else place
