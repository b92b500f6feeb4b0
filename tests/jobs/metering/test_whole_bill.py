"""Drawn jobs against a provider that keeps a bill, which the records must match."""

import json
import random
from collections import defaultdict
from decimal import Decimal
from pathlib import Path

import pytest

from jobs.costs.models import OutsideSpend
from jobs.models import Job, SpanKind
from tests.fakes.providers import Answer
from tests.jobs.costs import clients
from tests.support.graphs import MANIFEST

SPENDER = str(Path(MANIFEST).with_name("spender.json"))
CLIENTS = ["openai", "responses", "anthropic", "openai sdk", "anthropic sdk", "background"]
PLACES = ["loop", "thread", "pool", "shared pool"]
# Dollars per million tokens, in and out.
RATES = {"gpt-4o": (Decimal("2.5"), 10), clients.SONNET: (3, 15)}
CAP = Decimal("0.15")


@pytest.fixture
def spender(graphs, settings, provider, monkeypatch):
    settings.AGENTOPS_GRAPHS = SPENDER
    monkeypatch.setenv("PROVIDER_URL", provider.url)
    provider.responder = lambda body: Answer(20, asked_by(body)[1], delay=0.02)


def asked_by(body):
    said = body.get("messages") or body["input"]
    return json.loads(said if isinstance(said, str) else said[0]["content"])


def drawn_input(draw, *, children=0.0):
    def call():
        choices = {"client": CLIENTS, "way": ["invoke", "stream"], "place": PLACES}
        drawn = {name: draw.choice(options) for name, options in choices.items()}
        return drawn | {"tokens": draw.choice([30, 400, 2500])}

    def step():
        child = drawn_input(draw) if draw.random() < children else None
        return {"calls": [call() for _ in range(draw.choice([1, 1, 4]))], "child": child}

    plan = [step() for _ in range(draw.randint(1, 3))]
    return {"plan": plan, "router": draw.choice(["", "", "asks"])}


def drawn_budget(draw):
    return draw.choice(["0.004", "0.03", "0.08", "0.20"])


def check_bill(provider):
    """Return what each job counts against its limits."""
    billed, counted = defaultdict(list), {}
    for served in provider.ledger:
        rates = RATES[served.model]
        cost = Decimal(served.answer.input_tokens * rates[0] + served.output_tokens * rates[1])
        billed[asked_by(served.body)[0]].append(cost / 10**6)
    for job in Job.objects.all():
        calls, unrecorded = job.spans.filter(kind=SpanKind.MODEL), billed.pop(str(job.pk), [])
        for call in calls:
            if call.cost_usd and not call.is_unpriced:
                unrecorded.remove(call.cost_usd)
        assert len(unrecorded) <= job.summary.unpriced_calls <= len(calls) * job.crashes
        assert job.running_cost_usd == sum(call.cost_usd or 0 for call in calls)
        counted[job] = job.running_cost_usd + sum(call.held_usd for call in calls)
        assert counted[job] <= job.max_cost_usd
        assert job.error_code in ("", "budget_exceeded"), job.error_message
    assert (billed, OutsideSpend.objects.count()) == ({}, 0)
    return counted


def test_what_is_billed_is_recorded_and_within_the_budget(spender, run, provider):
    for draw in map(random.Random, range(15)):
        run("spender", drawn_input(draw), max_cost_usd=Decimal(drawn_budget(draw)))

    assert {job.error_code for job in check_bill(provider)} == {"", "budget_exceeded"}
