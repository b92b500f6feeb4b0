"""The workload that every runner is compared on.

Nine steps in the shape of a triage job: a supervisor routes to four agents in turn.
Each step waits STEP_SECONDS, standing for a model call, and each agent adds 1 kB of state.
`builder` has blocking nodes and `async_builder` awaiting ones; use whichever suits the runner.
"""

import asyncio
import operator
import os
import time
from collections.abc import Callable
from typing import Annotated, Any, TypedDict

from langgraph.graph import END, START, StateGraph

STEP_SECONDS = float(os.environ.get("STEP_SECONDS", "0.111"))
INPUT = {"title": "t", "body": "b" * 2000}
# How many submit jobs at once.
CLIENTS = 8
AGENTS = ("investigator", "codebase_search", "critic", "writer")

Update = dict[str, Any]


class State(TypedDict, total=False):
    title: str
    body: str
    findings: Annotated[list[str], operator.add]
    hops: int


Step = Callable[[State], Update]


def _supervise(state: State) -> Update:
    return {"hops": state.get("hops", 0) + 1}


def _find(state: State) -> Update:
    return {"findings": ["x" * 1000]}


def _route(state: State) -> str:
    done = len(state.get("findings", []))
    return AGENTS[done] if done < len(AGENTS) else END


def _blocking(step: Step) -> Any:
    def node(state: State) -> Update:
        time.sleep(STEP_SECONDS)
        return step(state)

    return node


def _awaiting(step: Step) -> Any:
    async def node(state: State) -> Update:
        await asyncio.sleep(STEP_SECONDS)
        return step(state)

    return node


def _build(with_wait: Callable[[Step], Any]) -> StateGraph:
    graph = StateGraph(State)
    graph.add_node("supervisor", with_wait(_supervise))
    graph.add_edge(START, "supervisor")
    graph.add_conditional_edges("supervisor", _route, [*AGENTS, END])
    for agent in AGENTS:
        graph.add_node(agent, with_wait(_find))
        graph.add_edge(agent, "supervisor")
    return graph


builder = _build(_blocking)
async_builder = _build(_awaiting)
