"""The chat workload: one node whose model streams 100 words, one every 10 ms."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.language_models.chat_models import agenerate_from_stream
from langchain_core.messages import AIMessageChunk
from langchain_core.outputs import ChatGenerationChunk, ChatResult
from langgraph.graph import START, MessagesState, StateGraph

WORDS, WORD_SECONDS = 100, 0.01
USAGE = {"input_tokens": 200, "output_tokens": WORDS, "total_tokens": 200 + WORDS}


class Talker(BaseChatModel):
    @property
    def _llm_type(self) -> str:
        return "talker"

    def _generate(self, *args: Any, **kwargs: Any) -> ChatResult:
        raise NotImplementedError("This model is async only.")

    async def _agenerate(self, *args: Any, **kwargs: Any) -> ChatResult:
        return await agenerate_from_stream(self._astream())

    async def _astream(self, *args: Any, **kwargs: Any) -> AsyncIterator[ChatGenerationChunk]:
        for number in range(WORDS):
            yield ChatGenerationChunk(message=AIMessageChunk(f"<word{number}> "))
            await asyncio.sleep(WORD_SECONDS)
        yield ChatGenerationChunk(
            message=AIMessageChunk("", usage_metadata=USAGE, chunk_position="last")
        )


async def reply(state: MessagesState) -> dict[str, Any]:
    return {"messages": [await Talker().ainvoke(state["messages"])]}


graph = StateGraph(MessagesState).add_node(reply).add_edge(START, "reply").compile()
