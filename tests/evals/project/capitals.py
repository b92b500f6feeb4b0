"""A user's graph, which the environment can make worse."""

import os
import time
from pathlib import Path
from typing import TypedDict

from langchain_core.runnables import RunnableConfig
from langchain_openai import ChatOpenAI
from langgraph.graph import START, StateGraph
from langgraph.types import interrupt

CAPITALS = {"France": "Paris", "Japan": "Tokyo", "Kenya": "Nairobi", "Peru": "Lima"}


class State(TypedDict, total=False):
    country: str
    capital: str
    confidence: float
    model: str
    gate: str


def answer(state: State, config: RunnableConfig):
    country = state["country"]
    print("Looking up", country)
    if country == "Georgia":
        interrupt("The country or the state?")
    while "gate" in state and not Path(state["gate"]).exists():
        Path(f"{state['gate']}.reached").touch()
        time.sleep(0.02)
    if model := config["configurable"].get("model"):
        ChatOpenAI(model=model.removeprefix("openai:"), max_tokens=1000).invoke(country)
    if country in os.environ.get("FORGOTTEN_COUNTRIES", ""):
        return {"capital": "<b>No idea</b>", "confidence": 0.2}
    return {"capital": CAPITALS[country], "confidence": 0.9}


graph = StateGraph(State).add_node(answer).add_edge(START, "answer").compile()
