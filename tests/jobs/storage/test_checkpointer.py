import json

import pytest

from jobs.storage import journal
from jobs.storage.writer import store


@pytest.fixture
def statements(monkeypatch):
    """For each write that holds checkpoints, their sources."""
    sources = []

    def watched_store(lease, document, on_stored):
        if checkpoints := json.loads(document).get("checkpoints"):
            sources.append([each["metadata"]["source"] for each in checkpoints])
        return store(lease, document, on_stored)

    monkeypatch.setattr(journal, "store", watched_store)
    # On a slow machine, the attempt would send what has waited.
    monkeypatch.setattr("jobs.runtime.attempt.LONGEST_UNSTORED_SECONDS", 3600)
    return sources


@pytest.mark.parametrize("graph", ["echo", "async_echo"])
def test_a_state_graphs_input_is_stored_with_the_next_checkpoint(run, statements, graph):
    assert run(graph, {"text": "hi"}).status == "completed"

    assert statements == [["input", "loop"], ["loop"]]


def test_an_entrypoints_input_is_stored_first(run, statements):
    assert run("functional_echo", {"text": "hi"}).status == "completed"

    assert statements == [["input"], ["loop"]]
