"""Five gpt-4o calls at once, in each of the ways that graphs make them."""

import asyncio
from typing import TypedDict

from langchain_openai import ChatOpenAI
from langgraph.graph import START, StateGraph
from langgraph.types import Send

CALLS = 5
model = ChatOpenAI(model="gpt-4o")


class State(TypedDict, total=False):
    unused: str


def call(state):
    model.invoke("Hi")


def batch(state):
    model.batch(["Hi"] * CALLS)


async def gather(state):
    await asyncio.gather(*(model.ainvoke("Hi") for _ in range(CALLS)))


async def stream(state):
    async for _ in model.astream("Hi"):
        pass


def once(node):
    return StateGraph(State).add_node("work", node).add_edge(START, "work").compile()


def sent(node):
    builder = StateGraph(State).add_node("work", node)
    return builder.add_conditional_edges(START, lambda state: [Send("work", {})] * CALLS).compile()


def nodes(node):
    builder = StateGraph(State)
    for number in range(CALLS):
        builder.add_node(f"work{number}", node).add_edge(START, f"work{number}")
    return builder.compile()


by_batch, by_gather = once(batch), once(gather)
by_send, by_nodes, by_streams = sent(call), nodes(call), sent(stream)
