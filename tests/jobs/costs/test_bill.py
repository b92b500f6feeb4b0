"""The right values are worked by hand from list prices, in dollars per million tokens."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import openai
import pytest
from django.conf import settings
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, HumanMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langgraph.config import get_config, get_store
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.store.base import ensure_embeddings
from pydantic import BaseModel

from jobs.costs.models import ModelPrice
from jobs.graphs import stores
from jobs.models import SpanKind
from tests.fakes.providers import Answer
from tests.jobs.costs import clients
from tests.jobs.costs.clients import KEY, SONNET, WAYS, ainvoke, invoke, stream

GPT_4O, CLAUDE, GEMINI = "0.0075", "0.0105", "0.008"  # For 1,000 in and 500 out.


def assert_exact(job, dollars):
    assert (job.status, job.error_message) == ("completed", "")
    assert (job.running_cost_usd, job.summary.unpriced_calls) == (Decimal(dollars), 0)


def calls(job):
    return list(job.spans.filter(kind=SpanKind.MODEL).order_by("started_at"))


@pytest.mark.parametrize(
    ("client", "dollars"),
    [
        (clients.openai, GPT_4O),
        (clients.responses, GPT_4O),
        (clients.azure, GPT_4O),
        (clients.anthropic, CLAUDE),
        (clients.bedrock, CLAUDE),
        (clients.gemini, GEMINI),
        (clients.vertex, GEMINI),
        (clients.openrouter, CLAUDE),
        (clients.ollama, "0.002"),
    ],
)
def test_each_client_costs_the_same_however_it_is_called(run_step, provider, client, dollars):
    ModelPrice.objects.create(model="llama3.3", input=1, output=2)
    provider.responder = lambda body: Answer(model="gpt-4o" if client is clients.azure else None)
    model = client(provider.url)

    for way in WAYS:
        job = run_step(way(model))

        assert_exact(job, dollars)
        assert [(c.input_tokens, c.output_tokens, c.agent) for c in calls(job)] == [
            (1000, 500, "step")
        ]


@pytest.mark.parametrize("client", [clients.openai, clients.responses, clients.anthropic])
def test_a_call_that_langgraph_turns_into_a_stream_costs_the_same(run_step, provider, client):
    model = client(provider.url)
    builder = StateGraph(MessagesState).add_edge(START, "ask")
    graph = builder.add_node("ask", lambda state: {"messages": model.invoke("Hi")}).compile()

    def messages():
        list(graph.stream({"messages": []}, stream_mode="messages"))

    def events():
        list(model.stream_events("Hi", version="v3"))

    for step in (messages, events):
        assert_exact(run_step(step), CLAUDE if client is clients.anthropic else GPT_4O)
        assert provider.ledger[-1].body["stream"]


def cached_for(lifetime):
    written = {"ephemeral_5m_input_tokens": 0, "ephemeral_1h_input_tokens": 0}
    written[f"ephemeral_{lifetime}_input_tokens"] = 20_000
    return Answer(
        100, 100, usage={"cache_creation_input_tokens": 20_000, "cache_creation": written}
    )


BEDROCK_HOUR = {
    "cacheWriteInputTokens": 20_000,
    "cacheDetails": [{"ttl": "1h", "inputTokens": 20_000}],
}
SEARCHES = {"server_tool_use": {"web_search_requests": 5}}
PICTURE = {"candidatesTokensDetails": [{"modality": "IMAGE", "tokenCount": 1290}]}
SEARCH_CALL = {"type": "web_search_call", "id": "w", "status": "completed"}
SEARCH_CALL["action"] = {"type": "search", "query": "q"}
GROUNDED = {"groundingMetadata": {"webSearchQueries": ["a", "b"]}}
AUDIO = {"prompt_tokens_details": {"audio_tokens": 400}}
AUDIO["completion_tokens_details"] = {"audio_tokens": 500}
BYOK = {"cost": 0.001, "is_byok": True, "cost_details": {"upstream_inference_cost": 0.02}}
LONG_WRITES = {"cached_tokens": 0, "cache_write_tokens": 30_000}
LONG_WRITES["cache_write_tokens_details"] = {"ttl_12h_tokens": 20_000, "ttl_30m_tokens": 10_000}
ROUTED = "anthropic/claude-sonnet-4.5"
WRITTEN, READ = {"cache_creation_input_tokens": 20_000}, {"cache_read_input_tokens": 20_000}
HOUR = {"ephemeral_5m_input_tokens": 0, "ephemeral_1h_input_tokens": 20_000}
PROXIED_HOUR = WRITTEN | {"prompt_tokens_details": {"cache_creation_token_details": HOUR}}

CASES = {
    "cache for five minutes": (clients.anthropic, SONNET, cached_for("5m"), "0.0768"),
    "cache for an hour": (clients.anthropic, SONNET, cached_for("1h"), "0.1218"),
    "cache for an hour on Bedrock": (
        *(clients.bedrock, f"global.anthropic.{SONNET}-20250929-v1:0"),
        *(Answer(100, 100, usage=BEDROCK_HOUR), "0.1218"),
    ),
    # 100 x 2 + 10,000 x 2.50 + 20,000 x 4 + 100 x 10
    "cache for twelve hours": (
        *(clients.responses, "gpt-6.2-sol"),
        *(Answer(30_100, 100, usage={"input_tokens_details": LONG_WRITES}), "0.1062"),
    ),
    "a region's surcharge": (
        *(clients.bedrock, f"us.anthropic.{SONNET}-20250929-v1:0", Answer(), "0.01155"),
    ),
    "searches": (clients.anthropic, "claude-haiku-4-5", Answer(8000, 400, usage=SEARCHES), "0.06"),
    "OpenAI's search": (
        *(clients.responses, "gpt-4o", Answer(extra={"output": [SEARCH_CALL]}), "0.0175"),
    ),
    # 1,000 x 0.30 + 500 x 2.50, and one grounded prompt at $35 a thousand
    "Google's search": (clients.gemini, "gemini-2.5-flash", Answer(extra=GROUNDED), "0.03655"),
    "a gateway's cost": (
        *(clients.openai, "smart", Answer(model=ROUTED, usage={"cost": 0.0305}), "0.0305"),
    ),
    "OpenRouter's cost": (clients.openrouter, ROUTED, Answer(usage={"cost": 0.0305}), "0.0305"),
    "with the user's own key": (clients.openai, ROUTED, Answer(usage=BYOK), "0.021"),
    "LiteLLM's header": (
        *(clients.openai, "smart", Answer(headers={"x-litellm-response-cost": "0.02"}), "0.02"),
    ),
    "xAI's cost": (
        *(clients.openai, "grok-4", Answer(usage={"cost_in_usd_ticks": 355_000_000}), "0.0355"),
    ),
    "cache for an hour behind a proxy": (
        *(clients.openai, SONNET, Answer(20_100, 100, usage=PROXIED_HOUR), "0.1218"),
    ),
    "writes left out of the input": (
        *(clients.openai, SONNET, Answer(100, 100, usage=WRITTEN), "0.0768"),
    ),
    # 100 x 3 + 100 x 15 + 20,000 x 0.30
    "reads left out of the input": (clients.openai, SONNET, Answer(100, 100, usage=READ), "0.0078"),
    "a proxy": (clients.openai, "smart", Answer(model=f"{SONNET}-20250929"), CLAUDE),
    "a maker's prefix": (clients.openai, "smart", Answer(model=ROUTED), CLAUDE),
    "the model asked for": (clients.openai, "gpt-4o", Answer(model="deployment-7"), GPT_4O),
    "two closing chunks": (clients.openai, "gpt-4o", Answer(closing_chunks=2), GPT_4O),
    # 1,000 x 4.25 + 500 x 17
    "priority": (clients.openai, "gpt-4o", Answer(extra={"service_tier": "priority"}), "0.01275"),
    # 300,000 x 6 + 500 x 22.50
    "long context": (clients.anthropic, SONNET, Answer(300_000), "1.81125"),
    # 10 x 0.30 + 1,290 x 30
    "a picture": (
        *(clients.gemini, "gemini-2.5-flash-image", Answer(10, 1290, usage=PICTURE), "0.038703"),
    ),
    # 600 x 2.50 + 400 x 32 + 500 x 64
    "audio": (clients.openai, "gpt-audio", Answer(usage=AUDIO), "0.0463"),
    "reasoning counted only in the total": (
        *(clients.openai, "gemini-3.1-pro-preview", Answer(usage={"total_tokens": 2500}), "0.02"),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_all_that_the_provider_reports_is_priced(run_step, provider, case):
    client, name, answer, dollars = CASES[case]
    provider.responder = lambda body: answer
    model = client(provider.url, name)

    for way in (invoke, stream):
        assert_exact(run_step(way(model), "5"), dollars)


@pytest.mark.parametrize(
    ("name", "answer", "reason"),
    [
        ("our-own-model", Answer(), "no_price"),
        ("deepseek-r1:8b", Answer(), "no_price"),
        ("gpt-4o", Answer(usage=None), "no_usage"),
        ("gpt-4o", Answer(usage=AUDIO), "part_unpriced"),
        ("gpt-4o-search-preview", Answer(), "part_unpriced"),
        ("gpt-4o", Answer(extra={"service_tier": "scale"}), "part_unpriced"),
    ],
)
def test_a_cost_that_is_not_exact_says_why(run_step, api, provider, name, answer, reason):
    provider.script(answer)

    job = run_step(invoke(clients.openai(provider.url, name)))

    call = api.get(f"/jobs/{job.pk}/trace").json()["spans"][0]["children"][0]
    assert (call["unpriced"], call["unpriced_reason"]) == (True, reason)
    assert bool(call["estimated_cost_usd"]) == (reason == "no_usage")
    assert job.summary.unpriced_calls == 1


@pytest.mark.parametrize(
    ("client", "dollars"),
    [(clients.bedrock, CLAUDE), (clients.anthropic, CLAUDE), (clients.gemini, GEMINI)],
)
def test_a_refused_call_costs_nothing_and_holds_nothing(run_step, provider, client, dollars):
    provider.script(*[Answer(status=429)] * 3)
    model = client(provider.url).with_retry(stop_after_attempt=4, wait_exponential_jitter=False)

    job = run_step(invoke(model))

    assert_exact(job, dollars)
    assert [call.held_usd for call in calls(job)] == [0] * 4


@pytest.mark.parametrize(
    ("client", "way"),
    [
        (clients.openai, invoke),
        (clients.openai, stream),
        (clients.anthropic, stream),
        (clients.bedrock, stream),
    ],
)
def test_a_refusal_that_opens_with_200_holds_nothing(run_step, provider, client, way):
    provider.script(Answer(status=429, opens_with_200=True))
    model = client(provider.url).with_fallbacks([clients.anthropic(provider.url)])

    assert_exact(run_step(way(model), "0.011"), CLAUDE)


def test_vertex_keeps_the_price_of_a_model_that_the_gemini_api_reroutes(run_step, provider):
    assert_exact(run_step(invoke(clients.vertex(provider.url, "gemini-2.5-pro"))), "0.00625")


@pytest.mark.parametrize(
    ("traffic", "tier"), [("ON_DEMAND", "on_demand"), ("ON_DEMAND_PRIORITY", "priority")]
)
def test_a_tier_on_vertex_is_never_passed_off_as_the_ordinary_one(
    run_step, provider, traffic, tier
):
    provider.script(Answer(usage={"trafficType": traffic}))

    (call,) = calls(run_step(invoke(clients.vertex(provider.url))))

    assert call.service_tier == tier
    assert ((call.cost_usd, call.cost_note) == (Decimal(GEMINI), "")) == (tier == "on_demand")


@pytest.mark.parametrize("client", [clients.openai, clients.bedrock])
def test_a_fallback_has_the_whole_budget_after_a_server_that_is_down(
    run_step, provider, loopback, client
):
    loopback.down()
    model = client(loopback.url).with_fallbacks([clients.anthropic(provider.url)])

    assert_exact(run_step(invoke(model), "0.011"), CLAUDE)


class Verdict(BaseModel):
    good: bool


@pytest.mark.parametrize("client", [clients.responses, clients.openai])
def test_a_billed_reply_that_fails_to_parse_is_charged(run_step, provider, client):
    provider.script(Answer(text='{"good": "perhaps"}'), Answer(text='{"good": true}'))
    model = client(provider.url).with_structured_output(Verdict)

    assert_exact(run_step(invoke(model.with_retry(wait_exponential_jitter=False))), "0.015")


@pytest.mark.parametrize("client", [clients.openai, clients.anthropic, clients.bedrock])
def test_a_stream_that_breaks_counts_by_what_arrived(run_step, provider, client):
    provider.script(Answer(text="word " * 400, breaks=True))

    job = run_step(stream(client(provider.url)))

    assert (job.error_code, calls(job)[0].cost_note) == ("graph_error", "broken_off")
    assert Decimal("0.004") < job.summary.estimated_cost_usd < Decimal("0.011")


def test_the_calls_of_a_batch_are_charged_even_if_a_later_one_fails(run_step, provider):
    provider.script(Answer(), Answer(), Answer(status=500))
    model = clients.anthropic(provider.url)

    def step():
        with suppress(Exception):
            model.generate([[HumanMessage(text)] for text in "abcd"])
        model.batch(["e", "f"])

    job = run_step(step)

    assert_exact(job, 4 * Decimal(CLAUDE))
    assert sorted(call.input[0]["content"] for call in calls(job)) == list("abcef")


def test_a_call_on_a_plain_thread_counts_if_it_is_given_the_config(run_step, provider):
    model = clients.openai(provider.url)

    def step():
        with ThreadPoolExecutor() as pool:
            pool.submit(model.invoke, "Hi", get_config()).result()

    assert_exact(run_step(step), GPT_4O)


class Wrapper(BaseChatModel):
    inner: BaseChatModel
    model_name: str = "gpt-4o"
    has_callbacks: bool
    _llm_type = "wrapper"

    def _generate(self, messages, stop=None, run_manager=None, **kwargs):
        if not self.has_callbacks:
            return self.inner._generate(messages)
        return ChatResult(generations=[ChatGeneration(message=self.inner.invoke(messages))])


@pytest.mark.parametrize("has_callbacks", [True, False])
def test_a_model_that_wraps_another_is_charged_once(run_step, provider, has_callbacks):
    model = Wrapper(inner=clients.openai(provider.url), has_callbacks=has_callbacks)

    for way in (invoke, ainvoke):
        job = run_step(way(model))

        assert_exact(job, GPT_4O)
        assert len(calls(job)) == 1


class Homemade(BaseChatModel):
    model_name: str = "gpt-4o"
    max_tokens: int | None = None
    limits: tuple = ()
    _llm_type = "homemade"

    def _generate(self, messages, stop=None, run_manager=None, **kwargs):
        self.limits = (*self.limits, self.max_tokens)
        usage = {"input_tokens": 1000, "output_tokens": 500, "total_tokens": 1500}
        return ChatResult(generations=[ChatGeneration(message=AIMessage("", usage_metadata=usage))])


def test_a_client_of_the_users_own_is_limited_and_keeps_its_state(run_step):
    model = Homemade()

    assert_exact(run_step(invoke(model), "0.01"), GPT_4O)
    assert (model.max_tokens, len(model.limits)) == (None, 1)
    assert 900 < model.limits[0] < 1000


def sdk_steps(url):
    import anthropic
    from langsmith.wrappers import wrap_anthropic, wrap_openai

    gpt = {"model": "gpt-4o", "messages": [{"role": "user", "content": "Hi"}]}
    claude = gpt | {"model": SONNET, "max_tokens": 8000}
    with_usage = {"stream": True, "stream_options": {"include_usage": True}}
    bare = openai.Client(base_url=f"{url}/v1", api_key=KEY)
    wrapped = wrap_openai(openai.Client(base_url=f"{url}/v1", api_key=KEY))
    awaited = wrap_openai(openai.AsyncClient(base_url=f"{url}/v1", api_key=KEY))
    messages = wrap_anthropic(anthropic.Client(base_url=url, api_key=KEY)).messages

    async def await_one():
        await awaited.chat.completions.create(**gpt)

    async def await_a_stream():
        async for _ in await awaited.chat.completions.create(**gpt, **with_usage):
            pass

    def stream_claude():
        with messages.stream(**claude) as events:
            list(events.text_stream)

    return [
        (lambda: wrapped.chat.completions.create(**gpt), GPT_4O),
        (lambda: list(wrapped.chat.completions.create(**gpt, **with_usage)), GPT_4O),
        (lambda: wrapped.responses.create(model="gpt-4o", input="Hi"), GPT_4O),
        (lambda: bare.chat.completions.create(**gpt), GPT_4O),
        (await_one, GPT_4O),
        (await_a_stream, GPT_4O),
        (lambda: messages.create(**claude), CLAUDE),
        (stream_claude, CLAUDE),
    ]


def test_calls_through_a_providers_own_sdk_count(run_step, provider):
    for step, dollars in sdk_steps(provider.url):
        job = run_step(step)

        assert_exact(job, dollars)
        assert [(call.agent, call.output["content"]) for call in calls(job)] == [("step", "Hello")]


def test_calls_through_a_providers_own_sdk_are_held_to_the_budget(run_step, provider):
    provider.responder = lambda body: Answer(10, 5000)

    for step, _ in sdk_steps(provider.url):
        job = run_step(step, "0.01")

        assert job.error_code == "budget_exceeded"
        assert Decimal("0.009") < job.running_cost_usd <= Decimal("0.01")


def test_embeddings_are_priced_where_they_can_be_and_else_marked(run_step, provider):
    from langchain_openai import OpenAIEmbeddings

    provider.script(Answer(50_000), Answer(50_000), Answer(1000), Answer(usage=None))
    hosted = OpenAIEmbeddings(
        model="text-embedding-3-small",
        base_url=f"{provider.url}/v1",
        api_key=KEY,
        chunk_size=1,
        check_embedding_ctx_length=False,  # Which would download a tokeniser.
    )

    async def step():
        await hosted.aembed_documents(["one", "two"])
        hosted.embed_query("three")
        await hosted.aembed_query("word " * 1000)
        await DeterministicFakeEmbedding(size=2).aembed_query("five")

    job = run_step(step)

    assert [(call.cost_usd, call.cost_note) for call in calls(job)] == [
        (Decimal("0.002"), ""),
        (Decimal("0.00002"), ""),
        (None, "no_usage"),
        (None, "no_price"),
    ]


@pytest.mark.parametrize("embed", ["hosted", "blocking", "awaiting"])
def test_the_stores_embeddings_count(run_step, provider, monkeypatch, embed):
    from langchain_openai import OpenAIEmbeddings

    options = {"base_url": f"{provider.url}/v1", "api_key": KEY}
    name = "text-embedding-3-small"

    def blocking(texts):
        reply = openai.Client(**options).embeddings.create(model=name, input=texts)
        return [each.embedding for each in reply.data]

    async def awaiting(texts):
        reply = await openai.AsyncClient(**options).embeddings.create(model=name, input=texts)
        return [each.embedding for each in reply.data]

    hosted = OpenAIEmbeddings(model=name, check_embedding_ctx_length=False, **options)
    chosen = {"hosted": hosted, "blocking": blocking, "awaiting": awaiting}[embed]
    monkeypatch.setattr(stores, "_embeddings", lambda *_: ensure_embeddings(chosen))
    manifest = Path(settings.AGENTOPS_GRAPHS)
    index = {"store": {"index": {"embed": f"openai:{name}", "dims": 2}}}
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | index))

    async def step():
        await get_store().aput(("notes",), "one", {"text": "Likes tea"})
        assert await get_store().asearch(("notes",), query="drinks")

    job = run_step(step)

    assert_exact(job, "0.00004")
    assert [(call.agent, call.model) for call in calls(job)] == [("step", name)] * 2
