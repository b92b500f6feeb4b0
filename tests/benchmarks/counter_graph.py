"""Any number of steps, with state of constant size."""

from typing import TypedDict

from langgraph.graph import END, START, StateGraph


class State(TypedDict, total=False):
    left: int
    text: str


def count_down(state: State):
    return {"left": state["left"] - 1}


graph = (
    StateGraph(State)
    .add_node(count_down)
    .add_edge(START, "count_down")
    .add_conditional_edges("count_down", lambda state: "count_down" if state["left"] else END)
    .compile()
)
