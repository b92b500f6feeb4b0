"""Conversations that keep all that they are sent."""

from typing import Annotated, TypedDict

from langgraph.channels import DeltaChannel
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.graph.message import add_messages
from langgraph.types import interrupt


class Order(TypedDict, total=False):
    does: str


class State(MessagesState):
    does: str


def add_each(messages, writes):
    for write in writes:
        messages = add_messages(messages, write)
    return messages


class DeltaState(Order):
    messages: Annotated[list, DeltaChannel(add_each)]


def act(state):
    match state.get("does"):
        case "fail":
            raise ValueError("As asked.")
        case "ramble":
            return {"messages": [("ai", "x" * 200_000)]}
        case "ramble, then ask":
            return {"messages": [("ai", "x" * 200_000)], "does": "ask"}
    return {}


def ask(state):
    return {"messages": [("user", interrupt("And?"))]} if state.get("does") == "ask" else {}


def build(state, **schemas):
    steps = StateGraph(state, **schemas).add_sequence([act, ask])
    return steps.add_edge(START, "act").compile()


def fussy(config):
    if config["configurable"].get("key") == "wrong":
        raise ValueError("The key is wrong.")
    return plain


plain, delta, narrow = build(State), build(DeltaState), build(State, input_schema=Order)
