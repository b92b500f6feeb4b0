"""The bill, against figures worked by hand. Per million: gpt-4o $2.50 in, $1.25 cached and
$10 out; gpt-4o-mini $0.15 in and $0.60 out."""

from datetime import timedelta
from decimal import Decimal

import pytest
from django.utils import timezone
from hypothesis import given
from hypothesis import strategies as st

from jobs import signals
from jobs.lib.money import MICRODOLLAR, round_usd
from jobs.models import Job, SpanKind
from jobs.runtime.inline import run_here
from jobs.services.control import cancel_job
from jobs.services.permissions import SYSTEM
from jobs.services.questions import answer_question
from observability.models import JobTraceSummary
from observability.summaries import round_keeping_sum
from tests.fakes.openai import Reply
from tests.support.factories import JobFactory


def billed(content="OK", **options):
    return Reply(content, **{"input_tokens": 1000, "output_tokens": 200, **options})


def flatten(spans):
    return [each for span in spans for each in (span, *flatten(span["children"]))]


def test_the_job_costs_the_sum_of_its_agents_and_of_its_calls(run, api, openai_server):
    verdicts = iter(["bad", "good"])
    openai_server.responder = lambda body: billed(
        next(verdicts) if "Write" in body["messages"][0]["content"] else "OK"
    )

    job = run("team")

    # A gpt-4o call: 0.0025 + 0.002 = 0.0045. A gpt-4o-mini call: 0.00015 + 0.00012 = 0.00027.
    summary = api.get(f"/jobs/{job.pk}/summary").json()
    agents = {agent["agent_name"]: agent for agent in summary["agent_stats"]}
    assert {name: (agent["cost_usd"], agent["tokens"]) for name, agent in agents.items()} == {
        "planner": (0.0045, 1200),
        "research": (0.00477, 2400),  # A subgraph: one call of its own, and one in a tool.
        "checker": (0.00027, 1200),  # In parallel with it.
        "writer": (0.009, 2400),  # Retried once.
    }
    assert (summary["total_cost_usd"], summary["total_tokens"]) == (0.01854, 7200)
    assert (summary["nodes_executed"], summary["unpriced_calls"]) == (5, 0)
    assert api.get(f"/jobs/{job.pk}").json()["running_cost_usd"] == 0.01854
    spans = flatten(api.get(f"/jobs/{job.pk}/trace").json()["spans"])
    costs = [Decimal(str(span["cost_usd"])) for span in spans if span["kind"] == "model"]
    assert (len(costs), sum(costs)) == (len(openai_server.ledger), Decimal("0.01854"))


def test_the_trace_nests_calls_under_their_steps(run, api, openai_server):
    job = run("team")

    def outline(span):
        return span["name"], [outline(child) for child in span["children"]]

    steps = dict(map(outline, api.get(f"/jobs/{job.pk}/trace").json()["spans"]))
    assert steps["research"] == [
        ("read", [("gpt-4o-2024-08-06", [])]),
        ("use_tool", [("summarise", [("gpt-4o-mini-2024-07-18", [])])]),
    ]


@pytest.mark.parametrize(
    ("graph", "input"),
    [("calls", {}), ("calls", {"stream": True}), ("async_calls", {}), ("own_callbacks", {})],
)
def test_a_call_costs_the_same_however_it_is_made(run, openai_server, graph, input):
    openai_server.script(billed())

    summary = run(graph, input).summary

    assert (summary.total_cost_usd, summary.total_tokens) == (Decimal("0.0045"), 1200)
    assert [agent["cost_usd"] for agent in summary.agent_stats] == [0.0045]


@pytest.mark.parametrize("stream", [False, True])
def test_cached_input_is_priced_as_cached_and_counted_once(run, openai_server, stream):
    openai_server.script(billed(cached_tokens=800, reasoning_tokens=50))

    summary = run("calls", {"stream": stream}).summary

    # 200 x 2.50 + 800 x 1.25 + 200 x 10
    assert (summary.total_cost_usd, summary.total_tokens) == (Decimal("0.0035"), 1200)


def test_a_hit_in_langchains_cache_costs_nothing(run, openai_server):
    openai_server.script(billed())

    job = run("cached")

    assert (job.spans.filter(kind=SpanKind.MODEL).count(), len(openai_server.ledger)) == (2, 1)
    assert (job.summary.total_cost_usd, job.summary.unpriced_calls) == (Decimal("0.0045"), 0)
    assert job.summary.total_tokens == 1200


def test_the_price_is_that_of_the_model_that_answered(run, openai_server):
    openai_server.script(billed(model="gpt-4o-mini-2024-07-18"))

    assert run("calls", {"model": "gpt-4o"}).summary.total_cost_usd == Decimal("0.00027")


@pytest.mark.parametrize("model", ["gpt-4o", "our-own-model"])
def test_a_setting_adds_or_overrides_a_price(run, openai_server, settings, model):
    settings.AGENTOPS_PRICES = {model: {"input": 1, "output": 3, "cache_read": 0.1}}
    openai_server.script(billed(cached_tokens=500))

    # 500 x 1 + 500 x 0.1 + 200 x 3
    assert run("calls", {"model": model}).summary.total_cost_usd == Decimal("0.00115")


@pytest.mark.parametrize(
    ("reply", "tokens"), [(billed(model="our-own-model"), 2400), (billed(usage=False), 1200)]
)
def test_a_call_of_unknown_cost_is_counted_and_not_guessed(run, api, openai_server, reply, tokens):
    openai_server.script(reply, billed(model="gpt-4o"))

    job = run("calls", {"calls": 2, "model": reply.model or "gpt-4o"})

    assert (job.summary.unpriced_calls, job.summary.total_tokens) == (1, tokens)
    assert job.summary.total_cost_usd == Decimal("0.0045")
    call = api.get(f"/jobs/{job.pk}/trace").json()["spans"][0]["children"][0]
    assert (call["cost_usd"], call["unpriced"]) == (None, True)


def test_a_failed_job_keeps_what_it_spent(run, openai_server):
    openai_server.script(billed())

    job = run("calls", {"fail": "after the call"})

    assert job.error == {"code": "graph_error", "message": "ValueError: after the call"}
    assert (job.summary.status, job.summary.total_cost_usd) == ("failed", Decimal("0.0045"))


@pytest.mark.parametrize(
    ("reply", "cost"),
    [
        (billed('{"good": "perhaps"}'), "0.0045"),
        (billed('{"good": true}', output_tokens=900), "0.0075"),  # Cut off at 500.
        (Reply(status=500), "0"),
    ],
)
def test_a_call_that_fails_costs_what_it_was_billed(run, openai_server, reply, cost):
    openai_server.script(reply)

    summary = run("structured").summary

    assert summary.status == "failed"
    assert (summary.total_cost_usd, summary.unpriced_calls) == (Decimal(cost), 0)


def test_the_duration_leaves_out_the_wait_for_a_person(run, api):
    job = run("asks", {"seconds": 0.05})
    assert api.get(f"/jobs/{job.pk}/summary").status_code == 404
    an_hour_ago = timezone.now() - timedelta(hours=1)
    Job.objects.update(created_at=an_hour_ago, started_at=an_hour_ago, claimed_at=an_hour_ago)

    answer_question(job_id=job.pk, answer="2.3", caller=SYSTEM, deliver=False)
    job = run_here(job.pk)

    assert 0.05 <= job.summary.duration_seconds < 600


def test_no_final_status_is_stored_without_its_summary(db):
    job = JobFactory()

    def refuse(**kwargs):
        raise RuntimeError("no summary")

    signals.job_finishing.connect(refuse)
    with pytest.raises(RuntimeError):
        cancel_job(job_id=job.pk, caller=SYSTEM)
    signals.job_finishing.disconnect(refuse)

    job.refresh_from_db()
    assert (job.status, JobTraceSummary.objects.count()) == ("queued", 0)


@given(st.lists(st.decimals(0, 5, places=9)))
def test_rounded_shares_add_up_to_the_rounded_total(amounts):
    shares = round_keeping_sum(amounts)

    assert sum(shares) == round_usd(sum(amounts, Decimal(0)))
    assert all(abs(a - b) < MICRODOLLAR for a, b in zip(amounts, shares, strict=True))
