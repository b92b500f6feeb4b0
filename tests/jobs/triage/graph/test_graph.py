import json
from decimal import Decimal
from functools import partial

import pytest
from langchain_openai import ChatOpenAI
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.types import Command

from jobs.triage.graph.context import TriageContext
from jobs.triage.graph.nodes.human_input import NO_ANSWER
from jobs.triage.graph.nodes.supervisor import MOST_HOPS
from jobs.triage.graph.nodes.writer import CUT_SHORT, UNANSWERED
from jobs.triage.graph.wiring import build_graph
from tests.fakes.openai import Reply, schema_name
from tests.support.fixtures_code import CRASH, MODEL_ANSWERS

THIN = {"title": "The cart is broken", "body": None}


class CentACall:
    """A budget in which every call costs one cent."""

    def __init__(self, cents=100, ledger=()):
        self.cents, self.ledger, self.cut_short = cents, ledger, False

    @property
    def remaining_usd(self):
        return Decimal(self.cents - len(self.ledger)) / 100

    def likely_cost_usd(self, input_chars, output_tokens):
        return Decimal("0.01")

    def mark_cut_short(self):
        self.cut_short = True


@pytest.fixture
def triage(shop_code):
    graph = build_graph().compile(checkpointer=InMemorySaver())

    def run(given, *, guidance=None, budget=None, **context):
        return graph.invoke(
            given if isinstance(given, Command) else {"repository": "shop", **given},
            {"configurable": {"thread_id": "job", "guidance": guidance}},
            context=TriageContext(shop_code, budget or CentACall(), **context),
        )

    return run


@pytest.fixture
def with_model(triage, openai_server):
    def run(given, *, cents=100, guidance=None, **answers):
        openai_server.responder = lambda body: (MODEL_ANSWERS | answers)[
            schema_name(body) or "Located"
        ]
        budget = CentACall(cents, openai_server.ledger)
        model = partial(ChatOpenAI, model="gpt-4o", base_url=openai_server.base_url)
        return triage(given, budget=budget, chat_model=model, guidance=guidance), budget

    return run


def asked_for(server):
    return [schema_name(charge.request) or "Located" for charge in server.ledger]


def test_offline_report_gives_the_place_and_claims_no_cause(triage):
    state = triage(CRASH)
    report = state["report"]
    assert (report["kind"], report["severity"], report["mode"]) == ("bug", "HIGH", "offline")
    assert report["relevant_files"][0].keys() == {"path", "symbol", "line", "reason"}
    assert "`shop/cart.py:11`" in report["root_cause"]
    assert "not established" in report["root_cause"]
    assert report["confidence"] == state["supervisor_confidence"] >= 0.5
    assert report["commit"] == "c0ffee"


def test_an_issue_that_matches_nothing_gets_no_files_and_no_confidence(triage):
    state = triage({"title": "Zebra xylophone", "body": ""}, interactive=False)
    assert (state["report"]["relevant_files"], state["report"]["confidence"]) == ([], 0)
    assert state["search_rounds"] == 2


def test_a_thin_report_is_asked_about_and_the_answer_is_used(triage):
    assert "too thin" in triage(THIN)["__interrupt__"][0].value
    report = triage(Command(resume=[{"trace": CRASH["body"]}]))["report"]
    assert report["relevant_files"][0]["line"] == 11
    assert report["confidence"] >= 0.5


def test_triage_asks_at_most_twice(triage):
    triage(THIN)
    assert "__interrupt__" in triage(Command(resume="just broken"))
    state = triage(Command(resume="still broken"))
    assert state["report"]["confidence"] < 0.5
    assert state["hops"] <= MOST_HOPS


def test_no_answer_gives_a_best_effort_with_lower_confidence(triage):
    waiting = triage(THIN)
    report = triage(Command(resume={waiting["__interrupt__"][0].id: NO_ANSWER}))["report"]
    assert 0 < report["confidence"] < waiting["supervisor_confidence"]
    assert UNANSWERED in report["root_cause"]


def test_guidance_steers_the_search(triage):
    report = triage(THIN, guidance="Look at shop/shipping.py", interactive=False)["report"]
    assert report["relevant_files"][0]["path"] == "shop/shipping.py"


def test_prior_reports_are_listed(triage):
    class Tracker:
        def similar_to(self, *, title, body):
            return [
                {"title": f"Re: {title}", "url": None, "number": 7, "source": "issue", "score": 1}
            ]

    assert triage(CRASH, prior_reports=[Tracker()])["report"]["similar_issues"][0]["number"] == 7


def test_model_mode_asks_each_agent_once_with_the_issue_as_data(with_model, openai_server):
    state, budget = with_model(CRASH, guidance="Mind the coupons")
    assert asked_for(openai_server) == ["Hypothesis", "Located", "Verdict", "Draft"]
    assert state["report"]["root_cause"] == "shop/cart.py:11 divides by zero."
    assert state["report"]["relevant_files"][0]["symbol"] == "Cart.average_price"
    assert (state["report"]["mode"], budget.cut_short) == ("model", False)
    system, user = openai_server.ledger[0].request["messages"]
    assert "Mind the coupons" in system["content"]
    assert json.loads(user["content"])["issue"]["title"] == CRASH["title"]


def test_the_model_reads_only_indexed_files(with_model, openai_server, tmp_path):
    (outside := tmp_path / "private.txt").write_text("hunter2")
    calls = [("read_code", {"path": path}) for path in (str(outside), "shop/shipping.py")]
    openai_server.script(MODEL_ANSWERS["Hypothesis"], Reply(tool_calls=[*calls, ("read_code", {})]))
    with_model(CRASH)
    refused, read, invalid = openai_server.ledger[2].request["messages"][-3:]
    assert refused["content"].startswith("There is no file")
    assert "transit_days" in read["content"]
    assert "path: Field required" in invalid["content"]


def test_a_model_that_only_searches_is_made_to_stop(with_model, openai_server):
    state, _ = with_model(CRASH, Located=Reply(tool_calls=[("search_code", {"query": "cart"})]))
    assert asked_for(openai_server).count("Located") == 5
    assert state["report"]["relevant_files"][0]["path"] == "shop/cart.py"


def test_one_malformed_reply_is_retried_and_is_no_error(with_model, openai_server):
    openai_server.script(Reply(tool_calls=[("Hypothesis", '{"kind": ')]))
    state, _ = with_model(CRASH)
    assert asked_for(openai_server)[:3] == ["Hypothesis", "Hypothesis", "Located"]
    assert state["agent_errors"] == []


def test_a_model_that_never_makes_sense_still_leaves_a_doubtful_report(with_model):
    state, _ = with_model(CRASH, **dict.fromkeys(MODEL_ANSWERS, "Sure! Here you go"))
    assert len(state["agent_errors"]) == 4
    assert state["report"]["relevant_files"][0]["path"] == "shop/cart.py"
    assert state["report"]["confidence"] < 0.5


@pytest.mark.parametrize(("path", "line"), [("shop/ghost.py", 1), ("shop/cart.py", 9999)])
def test_invented_files_and_lines_never_reach_the_report(with_model, path, line):
    state, _ = with_model(
        CRASH,
        Located={"places": [{"path": path, "line": line, "reason": "x"}], "explanation": "y"},
        Draft=MODEL_ANSWERS["Draft"] | {"root_cause": f"See {path}:{line}."},
    )
    assert len(state["agent_errors"]) == 2
    assert "ghost" not in json.dumps(state["report"])
    assert "9999" not in json.dumps(state["report"])


def test_an_objection_sends_the_search_round_once_more(with_model, openai_server):
    state, _ = with_model(CRASH, Verdict={"confidence": 0.9, "objection": "Try the coupons."})
    assert asked_for(openai_server)[1:] == ["Located", "Verdict", "Located", "Verdict", "Draft"]
    assert "Try the coupons." in openai_server.ledger[3].request["messages"][1]["content"]
    assert state["report"]["confidence"] < 0.5


@pytest.mark.parametrize("cents", [0, 1, 2, 3])
def test_a_small_budget_gives_a_report_that_says_it_was_cut_short(with_model, openai_server, cents):
    state, budget = with_model(CRASH, cents=cents)
    assert len(openai_server.ledger) == cents
    assert asked_for(openai_server)[-1:] == (["Draft"] if cents else [])
    assert budget.cut_short
    assert CUT_SHORT in state["report"]["root_cause"]
    assert state["report"]["relevant_files"][0]["path"] == "shop/cart.py"


def test_a_confident_comment_names_no_weaker_match(triage):
    report = triage(CRASH)["report"]
    first, *others = (found["path"] for found in report["relevant_files"])
    assert others
    assert first in report["draft_comment"]
    assert not any(path in report["draft_comment"] for path in others)
