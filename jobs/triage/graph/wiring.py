"""Wire the agents together."""

from langgraph.graph import END, START, StateGraph

from jobs.triage.graph.context import TriageContext
from jobs.triage.graph.nodes.codebase_search import codebase_search
from jobs.triage.graph.nodes.critic import critic
from jobs.triage.graph.nodes.human_input import human_input
from jobs.triage.graph.nodes.investigator import investigator
from jobs.triage.graph.nodes.supervisor import supervisor
from jobs.triage.graph.nodes.web_search import web_search
from jobs.triage.graph.nodes.writer import writer
from jobs.triage.graph.state import Issue, TriageState


def build_graph() -> StateGraph[TriageState, TriageContext, Issue, TriageState]:
    graph: StateGraph[TriageState, TriageContext, Issue, TriageState] = StateGraph(
        TriageState, context_schema=TriageContext, input_schema=Issue
    )
    for agent in (supervisor, investigator, codebase_search, web_search, critic, writer):
        graph.add_node(agent)
    graph.add_node(human_input)

    graph.add_edge(START, "investigator")
    for name in ("investigator", "codebase_search", "web_search", "critic"):
        graph.add_edge(name, "supervisor")
    graph.add_conditional_edges("human_input", _after_asking, ["investigator", "supervisor"])
    graph.add_edge("writer", END)
    return graph


def _after_asking(state: TriageState) -> str:
    return "supervisor" if state.get("went_unanswered") else "investigator"
