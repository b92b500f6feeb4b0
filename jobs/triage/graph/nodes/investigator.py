"""Read the issue, classify it and form a hypothesis."""

from typing import Any

from langgraph.runtime import Runtime

from jobs.triage.graph import prompts
from jobs.triage.graph.consult import consult
from jobs.triage.graph.context import TriageContext
from jobs.triage.graph.evidence import Evidence, read_evidence
from jobs.triage.graph.issue_forms import read_forms
from jobs.triage.graph.kinds import classify_kind
from jobs.triage.graph.severity import classify_severity
from jobs.triage.graph.state import TriageState, full_body


def investigator(state: TriageState, runtime: Runtime[TriageContext]) -> dict[str, Any]:
    body = full_body(state)
    evidence = read_evidence(state["title"], body, forms=read_forms(runtime.context.code))
    teacher = runtime.context.teacher
    learned = teacher.learned_kind(title=state["title"], body=body) if teacher else None
    kind = learned or classify_kind(evidence, body)
    severity, severity_reason = classify_severity(evidence, kind)
    update = {
        "kind": kind,
        "severity": severity,
        "severity_reason": severity_reason,
        "hypothesis": _where_to_look(evidence),
        "question": "",
        "is_thin": evidence.is_thin,
        "stage": "to_search",
        "search_rounds": 0,
        "objection": "",
    }
    messages = prompts.brief(prompts.INVESTIGATE, state, kind_by_this_projects_labels=learned)
    outcome = consult(runtime.context, state, messages, prompts.Hypothesis)
    return update | (outcome.answer.model_dump() if outcome.answer else outcome.update)


def _where_to_look(evidence: Evidence) -> str:
    if evidence.frames:
        return f"The fault is on the stack trace, which ends in {evidence.frames[0].path}."
    if evidence.prose_names:
        return f"The code in question is near {', '.join(evidence.prose_names[:5])}."
    if evidence.messages:
        return f'The code in question gives the message "{evidence.messages[0]}".'
    return "The issue names no code, so only its wording can be matched."
