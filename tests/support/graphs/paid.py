"""Graphs that call a model through the real client, at the address in OPENAI_BASE_URL."""

import operator
import os
from functools import cache
from typing import Annotated, TypedDict

from langchain_core.caches import InMemoryCache
from langchain_core.tools import tool
from langchain_openai import ChatOpenAI
from langgraph.graph import END, START, StateGraph
from langgraph.types import RetryPolicy, Send, interrupt
from pydantic import BaseModel

from tests.support.graphs.plain import chain


class State(TypedDict, total=False):
    model: str
    max_tokens: int | None
    stream: bool
    calls: int
    prompt: str
    fail: str
    confidence: float
    replies: Annotated[list[str], operator.add]


def chat(state, **options):
    name, limit = state.get("model", "gpt-4o"), state.get("max_tokens", 500)
    return _client(os.environ["OPENAI_BASE_URL"], name, limit).model_copy(update=options)


@cache
def _client(url, name, limit):
    return ChatOpenAI(base_url=url, model=name, max_tokens=limit, max_retries=0, stream_usage=True)


def _prompt(state):
    return f"{state.get('prompt', 'Hello')} {len(state.get('replies', []))}"


def call(state: State):
    if state.get("stream"):
        text = "".join(chunk.text for chunk in chat(state).stream(_prompt(state)))
    else:
        text = chat(state).invoke(_prompt(state)).text
    if "fail" in state:
        raise ValueError(state["fail"])
    return {"replies": [text]}


async def async_call(state: State):
    return {"replies": [(await chat(state).ainvoke(_prompt(state))).text]}


def _looping(node):
    def route(state):
        return "agent" if len(state["replies"]) < state.get("calls", 1) else END

    return chain(("agent", node), state=State).add_conditional_edges("agent", route).compile()


calls = _looping(call)
async_calls = _looping(async_call)
calls_at_once = (
    StateGraph(State)
    .add_node("agent", call)
    .add_conditional_edges(START, lambda state: [Send("agent", state)] * state["calls"])
    .compile()
)


def ask(state: State):
    return {"replies": [interrupt("Go on?")]}


calls_and_asks = chain(("first", call), ask, ("second", call), state=State).compile()


@tool
def summarise(text: str) -> str:
    """Summarise a text with the small model."""
    return chat({"model": "gpt-4o-mini"}).invoke(text).text


def use_tool(state: State):
    summarise.invoke({"text": "A long story"})
    return {}


def fail_on_a_bad_reply(state: State):
    if call(state) == {"replies": ["bad"]}:
        raise ConnectionError("Try again")
    return {}


def _team():
    research = chain(("read", call), ("use_tool", use_tool), state=State).compile()
    builder = StateGraph(State)
    builder.add_node("planner", call)
    builder.add_node("research", research)
    builder.add_node("checker", lambda state: call(state | {"model": "gpt-4o-mini"}))
    retry = RetryPolicy(initial_interval=0.01, jitter=False)
    builder.add_node(
        "writer", lambda s: fail_on_a_bad_reply(s | {"prompt": "Write"}), retry_policy=retry
    )
    builder.add_edge(START, "planner")
    builder.add_conditional_edges("planner", lambda state: ["research", "checker"])
    return builder.add_edge(["research", "checker"], "writer").compile()


team = _team()


def call_twice_with_a_cache(state: State):
    model = chat(state, cache=InMemoryCache())
    return {"replies": [model.invoke("Same").text, model.invoke("Same").text]}


def call_with_own_callbacks(state: State):
    return {"replies": [chat(state).invoke("Hello", {"callbacks": []}).text]}


class Verdict(BaseModel):
    good: bool


def call_for_structure(state: State):
    return {"replies": [str(chat(state).with_structured_output(Verdict).invoke("Judge"))]}


cached = chain(call_twice_with_a_cache, state=State).compile()
own_callbacks = chain(call_with_own_callbacks, state=State).compile()
structured = chain(call_for_structure, state=State).compile()
