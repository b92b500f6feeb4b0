"""What the agents pass to each other. It is checkpointed, so it holds only plain values."""

import operator
from typing import Annotated, Any, Literal, TypedDict, get_args

Kind = Literal["bug", "feature", "question"]
Severity = Literal["LOW", "MEDIUM", "HIGH", "CRITICAL"]
KINDS: tuple[Kind, ...] = get_args(Kind)
SEVERITIES: tuple[Severity, ...] = get_args(Severity)


class Finding(TypedDict):
    path: str
    symbol: str | None
    line: int
    reason: str
    chance: float  # that this is the file to change, going by the evidence alone


class SimilarIssue(TypedDict):
    title: str
    url: str | None
    number: int | None
    source: Literal["issue", "web"]
    score: float | None  # how alike the wording is, from 0 to 1


class Issue(TypedDict):
    repository: str
    title: str
    body: str | None


class TriageState(Issue, total=False):
    # investigator
    kind: Kind
    severity: Severity
    severity_reason: str
    hypothesis: str
    is_thin: bool
    question: str
    # codebase_search
    findings: list[Finding]
    explanation: str  # the model's account of the cause; offline there is none
    search_rounds: int
    # web_search
    similar_issues: list[SimilarIssue]
    sources_failed: bool
    # critic
    objection: str
    critic_confidence: float | None
    # human_input
    answers: Annotated[list[str], operator.add]
    went_unanswered: bool
    # supervisor
    stage: Literal["to_search", "to_check", "checked"]
    hops: int
    supervisor_confidence: float
    cut_short: bool
    # writer
    report: dict[str, Any]
    # any agent
    agent_errors: Annotated[list[str], operator.add]


def full_body(state: TriageState) -> str:
    """Return the issue's body with what the reporter has added since."""
    return "\n\n".join([state.get("body") or "", *state.get("answers", [])]).strip()
