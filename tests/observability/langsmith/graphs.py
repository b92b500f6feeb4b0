"""Graphs written as people who already use LangSmith write them."""

import os

import httpx
import langsmith
from langchain_core.tools import tool
from langchain_core.tracers import LangChainTracer
from langgraph.types import interrupt
from langsmith import traceable

from observability.langsmith import trace_headers
from tests.support.graphs.paid import State, chat
from tests.support.graphs.plain import chain


@traceable
def innermost(word):
    return word.upper()


@tool
def shout(word: str) -> str:
    """Say it louder."""
    return innermost(word)


@traceable(name="draft")
def write_draft(prompt):
    innermost(prompt)
    shout.invoke({"word": prompt})
    return chat({}).invoke(prompt).text


def write(state: State):
    return {"replies": [write_draft(state["prompt"]), chat({}).invoke("After").text]}


@traceable(name="draft")
async def async_write_draft(prompt):
    innermost(prompt)
    await shout.ainvoke({"word": prompt})
    return (await chat({}).ainvoke(prompt)).text


async def async_write(state: State):
    return {
        "replies": [
            await async_write_draft(state["prompt"]),
            (await chat({}).ainvoke("After")).text,
        ]
    }


@traceable
def confirm(state: State):
    if "fail" in state:
        raise ValueError(state["fail"])
    return {"replies": [interrupt("Sure?")]}


def insist(state: State):
    with langsmith.tracing_context(enabled=True):
        write(state)
    traceable(enabled=True)(lambda prompt: prompt)(state["prompt"])
    with langsmith.trace("block", inputs={"prompt": state["prompt"]}):
        chat({}).invoke(state["prompt"], {"callbacks": [LangChainTracer()]})
    return {}


def delegate(state: State):
    httpx.post(os.environ["OTHER_SERVICE_URL"], headers=trace_headers())
    return {}


functions = chain(write, state=State).compile()
async_functions = chain(("write", async_write), state=State).compile()
confirms = chain(("check", lambda state: confirm(state)), state=State).compile()
insists = chain(insist, state=State).compile()
delegates = chain(("outer", chain(delegate, state=State).compile()), state=State).compile()
