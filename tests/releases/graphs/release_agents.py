"""Recorded threads name these graphs' nodes, tools and context, so none may be renamed."""

import os
from dataclasses import dataclass

from langchain.agents import create_agent
from langchain.agents.middleware import HumanInTheLoopMiddleware, dynamic_prompt
from langchain_core.tools import tool
from langchain_openai import ChatOpenAI


@dataclass
class Context:
    tone: str = "plain"


@tool
def refund(order: str) -> str:
    """Pay an order back."""
    with open(os.environ["RELEASE_STEP_LOG"], "a") as log:
        log.write(f"{order} refund\n")
    return f"Order {order} is paid back."


@dynamic_prompt
def instructions(request):
    return f"Your tone is {(request.runtime.context or Context()).tone}."


def agent(*middleware):
    model = ChatOpenAI(
        base_url=os.environ["OPENAI_BASE_URL"], model="gpt-4o", max_tokens=500, max_retries=0
    )
    middleware = [instructions, *middleware]
    return create_agent(model, [refund], middleware=middleware, context_schema=Context)


def embed(texts):
    return [[1.0, 0.0] if "tea" in text else [0.0, 1.0] for text in texts]


support = agent(HumanInTheLoopMiddleware({"refund": True}))
helpdesk = agent()
