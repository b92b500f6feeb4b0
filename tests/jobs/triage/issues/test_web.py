import pytest

from jobs.models import Purpose
from jobs.triage.graph.nodes.writer import WEB_FAILED
from jobs.triage.issues.web import query_for
from tests.fakes.loopback import LoopbackServer, Response
from tests.support.fixtures_code import CRASH

PAGE = {"title": "Dividing\nby zero", "url": "https://example.com/zero", "content": "..."}


class Provider(LoopbackServer):
    """Tavily and SearXNG both answer with `results` of title, url and content."""

    answer = {"results": [{"title": "x", "url": "javascript:alert(1)"}, PAGE]}

    def handle(self, request):
        return Response(200, json=self.answer)


@pytest.fixture
def provider(settings):
    with Provider() as server:
        settings.AGENTOPS_TAVILY_URL = server.url
        yield server


@pytest.fixture
def triage(transactional_db, shop_repository, run):
    return lambda **options: run("triage", {"repository": "shop", **CRASH}, **options).output


def test_tavily_is_asked_for_the_error_and_only_the_team_sees_its_links(provider, settings, triage):
    settings.AGENTOPS_TAVILY_API_KEY = "tvly-key"
    report = triage()
    (sent,) = provider.requests
    assert (sent.method, sent.path) == ("POST", "/search")
    assert sent.headers["Authorization"] == "Bearer tvly-key"
    assert sent.json["query"] == "ZeroDivisionError: division by zero"
    (page,) = report["similar_issues"]
    assert (page["title"], page["url"], page["source"]) == ("Dividing by zero", PAGE["url"], "web")
    assert PAGE["url"] in report["ticket_draft"]
    assert PAGE["url"] not in report["draft_comment"]


def test_searxng_is_asked_for_json(provider, settings, triage):
    settings.AGENTOPS_SEARXNG_URL = f"{provider.url}/"
    assert triage()["similar_issues"][0]["url"] == PAGE["url"]
    (sent,) = provider.requests
    assert (sent.method, sent.path) == ("GET", "/search")
    assert "json" in sent.query["format"]


def test_nothing_is_sent_without_a_provider_or_for_examples_and_evals(provider, settings, triage):
    triage()
    settings.AGENTOPS_TAVILY_API_KEY = "tvly-key"
    triage(purpose=Purpose.EXAMPLE)
    triage(purpose=Purpose.EVAL)
    assert not provider.requests


@pytest.mark.parametrize("status", [403, 500, None])
def test_a_failing_provider_costs_only_its_results(provider, settings, triage, status):
    settings.AGENTOPS_SEARXNG_URL, provider.answer = provider.url, ["nonsense"]
    if status:
        provider.fail(status, times=None)
    report = triage()
    assert report["relevant_files"][0]["path"] == "shop/cart.py"
    assert WEB_FAILED in report["ticket_draft"]


@pytest.mark.parametrize(
    ("title", "body", "query"),
    [
        ("Our secret plan", "is late", ""),
        ("Crash on !images :fr export", "", "Crash on images fr export"),
        ("x", "KeyError: a\nOSError: no /home/ann/x on db.corp:5432 now", "OSError: no on now"),
        ("x", f"AuthError: ann@example.com sent ghp_{'a1' * 18} twice", "AuthError: sent twice"),
    ],
)
def test_the_query_is_the_last_error_without_what_is_private(title, body, query):
    assert query_for(title, body) == query
