"""Graphs that call no model."""

import asyncio
import datetime
import operator
import os
import signal
import time
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Annotated, Any, TypedDict

from langchain_core.messages import AIMessage
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import tool
from langgraph.func import entrypoint, task
from langgraph.graph import END, START, StateGraph
from langgraph.types import Send, interrupt
from pydantic import BaseModel


class Finding(BaseModel):
    path: str
    seen: datetime.date


class State(TypedDict, total=False):
    text: str
    confidence: float
    guidance: str
    fail: str
    agent_errors: list[str]
    steps: int
    seconds: float
    # A file that gets a line for each step that begins.
    log: str
    # {step: path}: that step waits for the file to exist.
    gates: dict[str, str]
    crash_at: int
    done: Annotated[list[Any], operator.add]
    questions: list[Any]
    finding: Finding
    odd: Any


def chain(*nodes, state=State):
    builder = StateGraph(state).add_sequence(nodes)
    return builder.add_edge(START, next(iter(builder.nodes)))


def reply(state: State, config: RunnableConfig):
    if "fail" in state:
        raise ValueError(state["fail"])
    guidance = config["configurable"].get("guidance")
    return {"text": state.get("text", "").upper()} | ({"guidance": guidance} if guidance else {})


async def async_reply(state: State, config: RunnableConfig):
    await asyncio.sleep(0)
    return reply(state, config)


echo_builder = chain(reply)
echo = echo_builder.compile()
async_echo = chain(("reply", async_reply)).compile()


def echo_factory(config: RunnableConfig):
    assert config["configurable"]["thread_id"]
    return chain(reply)


async def async_echo_factory():
    return async_echo


@asynccontextmanager
async def echo_context(config):
    yield echo


@task
def shout(text):
    return text.upper()


@entrypoint()
def functional_echo(input):
    return {"text": shout(input["text"]).result()}


def _begin(state, number):
    if "log" in state:
        with open(state["log"], "a") as log:
            log.write(f"{number}\n")
    if number == state.get("crash_at"):
        os.kill(os.getpid(), signal.SIGKILL)
    gate = state.get("gates", {}).get(str(number))
    return lambda: gate and not Path(gate).exists()


def step(state: State):
    number = len(state.get("done", []))
    is_held = _begin(state, number)
    while is_held():
        time.sleep(0.02)
    time.sleep(state.get("seconds", 0))
    return {"done": [number]}


async def async_step(state: State):
    number = len(state.get("done", []))
    is_held = _begin(state, number)
    while is_held():
        await asyncio.sleep(0.02)
    await asyncio.sleep(state.get("seconds", 0))
    return {"done": [number]}


async def loop_blocking_step(state: State):
    return step(state)


def _looping(node):
    def route(state):
        return "step" if len(state["done"]) < state.get("steps", 3) else END

    return chain(("step", node)).add_conditional_edges("step", route).compile()


steps = _looping(step)
async_steps = _looping(async_step)
loop_blocking_steps = _looping(loop_blocking_step)


def _branch(state: State):
    return step(state) | {"done": [len(state["done"])]}


branches = (
    StateGraph(State)
    .add_node("branch", _branch)
    .add_conditional_edges(
        START, lambda state: [Send("branch", state | {"done": [0] * n}) for n in range(2)]
    )
    .compile()
)


def ask(state: State):
    return {"done": [interrupt(value) for value in state.get("questions", ["Which version?"])]}


async def async_ask(state: State):
    return ask(state)


asks = chain(step, ask, reply).compile()
async_asks = chain(step, ("ask", async_ask), reply).compile()
nested_asks = chain(("inner", chain(ask).compile())).compile()
asks_at_once = (
    StateGraph(State)
    .add_node("ask", ask)
    .add_conditional_edges(
        START, lambda state: [Send("ask", {"questions": [each]}) for each in state["questions"]]
    )
    .compile()
)
asks_for_a_number = chain(
    ("ask", lambda state: {"done": [interrupt("How many?", response_schema=int)]})
).compile()
breakpoint_graph = chain(step, reply).compile(interrupt_before=["reply"])


@tool
def look_up(word: str) -> str:
    """Look a word up."""
    return f"{word}\x00\ud800" + "x" * 1_000_000


def make_odd_values(state: State):
    look_up.invoke({"word": "nul"})
    return {
        "text": "a\x00b\ud800",
        "confidence": float("nan"),
        "finding": Finding(path="a.py", seen=datetime.date(2026, 1, 2)),
        "odd": {"message": AIMessage("Hello"), "set": {1}, "bytes": b"\xff", 1: float("inf")},
    }


def read_odd_values(state: State):
    interrupt("Go on?")
    return {"done": [state["finding"].path, "\x00" in state["text"]]}


odd_values = chain(make_odd_values, read_odd_values).compile()
