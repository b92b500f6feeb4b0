"""Look for earlier reports of the same problem, in whatever sources the run was given."""

import logging
from typing import Any

from langgraph.runtime import Runtime

from jobs.triage.graph.context import SourceUnavailable, TriageContext
from jobs.triage.graph.state import TriageState, full_body

logger = logging.getLogger(__name__)


def web_search(state: TriageState, runtime: Runtime[TriageContext]) -> dict[str, Any]:
    similar, failed = [], False
    for source in runtime.context.prior_reports:
        try:
            similar += source.similar_to(title=state["title"], body=full_body(state))
        except SourceUnavailable as error:
            logger.warning("%s", error)
            failed = True
    return {"similar_issues": similar, "sources_failed": failed}
