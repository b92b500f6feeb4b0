"""Triage as a real job, with the real model client against a loopback server."""

from decimal import Decimal

import pytest

from jobs.errors import InvalidInput
from jobs.models import SpanKind
from jobs.runtime.inline import run_here
from jobs.services.permissions import SYSTEM
from jobs.services.submission import submit_job
from jobs.triage.code.models import Repository
from jobs.triage.graph.nodes.writer import CUT_SHORT
from tests.fakes.openai import Reply, schema_name
from tests.support.fixtures_code import CRASH, MODEL_ANSWERS

pytestmark = [pytest.mark.django_db(transaction=True), pytest.mark.usefixtures("shop_repository")]


def run(issue=CRASH, **options):
    job = submit_job(caller=SYSTEM, input={"repository": "shop", **issue}, deliver=False, **options)
    return run_here(job.pk)


@pytest.fixture
def model(openai_server, settings):
    from jobs.graphs.chat_models import _client

    _client.cache_clear()  # a kept client points at an earlier test's server
    settings.AGENTOPS_MODEL = "openai:gpt-4o"
    openai_server.responder = lambda body: Reply(
        json=MODEL_ANSWERS[schema_name(body) or "Located"], input_tokens=1000, output_tokens=200
    )
    return openai_server


@pytest.mark.parametrize(
    ("change", "field", "cause"),
    [
        ({"repository": "/etc"}, "input.repository", "not registered"),
        ({"repository": "new"}, "input.repository", "still being indexed"),
        ({"title": " "}, "input.title", "not empty"),
        ({"body": 7}, "input.body", "text, or null"),
    ],
)
def test_bad_input_is_refused_on_submission(change, field, cause):
    Repository.objects.create(name="new", source="/nowhere")
    with pytest.raises(InvalidInput, match=cause) as refusal:
        run(CRASH | change)
    assert refusal.value.field == field


def test_offline_searches_show_in_the_trace_as_tool_calls():
    tools = run().spans.filter(kind=SpanKind.TOOL)
    assert {span.name for span in tools} == {"search_code", "read_code"}


def test_input_cannot_set_the_graphs_own_state():
    job = run({"title": "Zebra", "report": {}, "answers": [CRASH["body"]]}, interactive=False)
    assert job.output["relevant_files"] == []


def test_a_malformed_reply_is_on_the_bill_too(model):
    model.script(Reply(content="x" * 8000, input_tokens=1000, output_tokens=2000))
    job = run()
    # Cut off at 800 tokens: $0.0025 + $0.008. Then four good calls of $0.0025 + $0.002.
    assert job.running_cost_usd == Decimal("0.0285")
    assert (job.output["mode"], job.cost_budget_exceeded) == ("model", False)


@pytest.mark.parametrize("budget", ["0", "0.001", "0.015"])
def test_a_small_budget_completes_inside_its_limit_and_says_so(model, budget):
    job = run(max_cost_usd=Decimal(budget))
    assert (job.status, job.cost_budget_exceeded) == ("completed", True)
    assert job.running_cost_usd <= Decimal(budget)
    assert CUT_SHORT in job.output["root_cause"]


def test_a_triage_that_fits_in_its_budget_is_not_cut_short(model):
    job = run(max_cost_usd=Decimal("0.026"))
    assert (job.running_cost_usd, job.cost_budget_exceeded) == (Decimal("0.018"), False)


def test_a_refused_key_fails_the_job_with_the_cause(model):
    model.script(Reply(status=401))
    job = run()
    assert job.status == "failed"
    assert "401" in job.error_message
