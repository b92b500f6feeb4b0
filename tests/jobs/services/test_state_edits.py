from pathlib import Path

import pytest

from jobs.costs.models import OutsideSpend
from jobs.services.state import MOST_UPDATES
from tests.support.graphs import MANIFEST

ON_GRAPH = {"metadata": {"graph_id": "spender"}}


@pytest.fixture(autouse=True)
def _routed_graph(run, settings, provider, monkeypatch):
    settings.AGENTOPS_GRAPHS = str(Path(MANIFEST).with_name("spender.json"))
    monkeypatch.setenv("PROVIDER_URL", provider.url)


def threads(api):
    return api.post("/threads/search", {}, "json").json()


def supersteps(count, **values):
    return [{"updates": [{"values": {"plan": []} | values, "as_node": "step"}]}] * count


@pytest.mark.parametrize("router", ["asks", "guesses"])
def test_an_edit_whose_edge_calls_a_model_is_refused_and_changes_nothing(api, provider, router):
    state = f"/threads/{api.post('/threads', ON_GRAPH, 'json').json()['thread_id']}/state"
    values = {"plan": [], "router": router}

    edit = api.post(state, {"values": values, "as_node": "step"}, "json")
    filled = api.post("/threads", ON_GRAPH | {"supersteps": supersteps(3, **values)}, "json")

    for refused in (edit, filled):
        assert refused.status_code == 422
        assert "Name the next node" in refused.json()["detail"]
    assert (api.get(state).json()["values"], len(threads(api))) == ({}, 1)
    assert api.post(state, {"values": values, "as_node": "__start__"}, "json").status_code == 200
    assert api.get(state).json()["next"] == ["step"]
    assert (provider.requests, OutsideSpend.objects.count()) == ([], 0)


def test_an_update_to_a_paused_job_calls_no_model(api, run, provider):
    job = run("pausing", {"plan": [{"calls": []}] * 2})

    refused = api.post(f"/jobs/{job.pk}/resume", {"update": {"router": "asks"}}, "json")

    job.refresh_from_db()
    assert (refused.status_code, job.status, provider.requests) == (400, "paused", [])
    assert "calls a model" in refused.json()["error"]["message"]


def test_supersteps_are_limited(api):
    refused = api.post("/threads", ON_GRAPH | {"supersteps": supersteps(MOST_UPDATES + 1)}, "json")

    assert (refused.status_code, len(threads(api))) == (422, 0)
    assert f"at most {MOST_UPDATES} updates" in refused.json()["detail"]
