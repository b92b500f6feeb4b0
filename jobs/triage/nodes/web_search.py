"""Look for earlier reports of the same problem, in whatever sources the run was given."""

from typing import Any

from langgraph.runtime import Runtime

from jobs.triage.context import TriageContext
from jobs.triage.state import TriageState, full_body

_MOST_SIMILAR_ISSUES = 5


def web_search(state: TriageState, runtime: Runtime[TriageContext]) -> dict[str, Any]:
    similar = [
        issue
        for source in runtime.context.prior_reports
        for issue in source.similar_to(title=state["title"], body=full_body(state))
    ]
    return {"similar_issues": similar[:_MOST_SIMILAR_ISSUES]}
