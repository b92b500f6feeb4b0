"""Ask the reporter for more. The node runs again on resume, so it does nothing else."""

import json
from typing import Any

from langgraph.types import interrupt

from jobs.triage.graph.evidence import shorten
from jobs.triage.graph.state import TriageState

NO_ANSWER = {"timed_out": True}

QUESTIONS = (
    "This report is too thin to act on. What did you do, what did you expect, and what "
    "happened instead? Please paste any error message or stack trace.",
    "That is still not enough to find the code. Which function, command or page is involved, "
    "and what is the exact message?",
)
_LONGEST_ANSWER = 40_000


def human_input(state: TriageState) -> dict[str, Any]:
    answer = interrupt(state.get("question") or QUESTIONS[len(state.get("answers", []))])
    text = "" if answer == NO_ANSWER else _as_text(answer).strip()
    if not text:
        return {"went_unanswered": True}
    return {"answers": [shorten(text, _LONGEST_ANSWER)]}


def _as_text(answer: object) -> str:
    """An answer may be any JSON. Its strings are kept as they are, so that traces stay readable."""
    if isinstance(answer, dict):
        return "\n".join(map(_as_text, answer.values()))
    if isinstance(answer, list):
        return "\n".join(map(_as_text, answer))
    if answer is None:
        return ""
    return answer if isinstance(answer, str) else json.dumps(answer)
