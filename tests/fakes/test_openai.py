"""Other tests trust this fake's bill, so it is checked against the real client."""

from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
from langchain_openai import ChatOpenAI
from pydantic import BaseModel

from tests.fakes.openai import Reply, schema_name


class Verdict(BaseModel):
    """A judgement."""

    score: int


@pytest.fixture
def model(openai_server):
    return lambda **options: ChatOpenAI(model="gpt-4o", max_retries=0, timeout=30, **options)


@pytest.mark.parametrize("streaming", [False, True])
def test_client_sees_the_usage_and_model_that_were_billed(openai_server, model, streaming):
    openai_server.script(Reply("word " * 9, input_tokens=900, cached_tokens=512, output_tokens=40))

    message = model(streaming=streaming, stream_usage=True).invoke("Hello")

    (charge,) = openai_server.ledger
    usage = message.usage_metadata
    assert message.content == "word " * 9
    assert message.response_metadata["model_name"] == charge.model == "gpt-4o-2024-08-06"
    assert (usage["input_tokens"], usage["output_tokens"]) == (900, 40)
    assert (charge.input_tokens, charge.output_tokens) == (900, 40)
    assert usage["input_token_details"]["cache_read"] == charge.cached_tokens == 512


def test_usage_that_is_withheld_or_not_asked_for_is_still_billed(openai_server, model):
    openai_server.script(Reply(usage=False))

    assert model().invoke("Hello").usage_metadata is None
    assert model(streaming=True, stream_usage=False).invoke("Hello").usage_metadata is None
    assert len(openai_server.ledger) == 2


@pytest.mark.parametrize("streaming", [False, True])
def test_tool_calls_reach_the_client(openai_server, model, streaming):
    calls = [("search", {"query": "a phrase longer than one chunk"}), ("read", {"line": 3})]
    openai_server.script(Reply(tool_calls=calls))

    message = model(streaming=streaming).invoke("Hello")

    assert [(call["name"], call["args"]) for call in message.tool_calls] == calls


@pytest.mark.parametrize("method", ["json_schema", "function_calling"])
def test_structured_output_is_answered_by_schema_name(openai_server, model, method):
    openai_server.responder = lambda body: {"Verdict": {"score": 4}}[schema_name(body)]

    assert model().with_structured_output(Verdict, method=method).invoke("Hi") == Verdict(score=4)


def test_output_stops_at_the_requested_limit(openai_server, model):
    openai_server.script("x" * 400)

    message = model(max_tokens=10).invoke("Hello")

    assert (message.content, message.response_metadata["finish_reason"]) == ("x" * 40, "length")
    assert openai_server.ledger[0].output_tokens == 10


def test_errors_and_outages_are_not_billed(openai_server, model):
    chat = model()
    openai_server.script(Reply(status=429))
    with pytest.raises(openai.RateLimitError):
        chat.invoke("Hello")
    openai_server.down()
    with pytest.raises(openai.APIConnectionError):
        chat.invoke("Hello")
    openai_server.up()

    assert chat.invoke("Hello").content == "OK"
    assert len(openai_server.ledger) == 1


def test_a_hundred_calls_can_be_in_flight_at_once(openai_server, model):
    chat = model()
    openai_server.responder = lambda body: body["messages"][0]["content"]
    openai_server.hold()
    prompts = [str(number) for number in range(100)]

    with ThreadPoolExecutor(100) as pool:
        answers = pool.map(chat.invoke, prompts)
        openai_server.wait_for_requests(100, timeout=30)
        openai_server.release()

    assert [answer.content for answer in answers] == prompts
