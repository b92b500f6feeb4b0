import json
from pathlib import Path

import pytest

from tests.support.graphs import MANIFEST

OWN_GRAPHS = ["functions", "async_functions", "confirms", "insists", "delegates"]


@pytest.fixture
def manifest(tmp_path):
    """The usual graphs, and those of this folder."""
    usual = json.loads(Path(MANIFEST).read_text())["graphs"]
    graphs = {name: str(Path(MANIFEST).parent / place) for name, place in usual.items()}
    graphs |= {name: f"tests.observability.langsmith.graphs:{name}" for name in OWN_GRAPHS}
    path = tmp_path / "langgraph.json"
    path.write_text(json.dumps({"graphs": graphs}))
    return path


@pytest.fixture
def graphs(settings, manifest):
    settings.AGENTOPS_GRAPHS = str(manifest)


@pytest.fixture
def server(langsmith_server, openai_server):
    return langsmith_server


@pytest.fixture
def traced(server, run, deliver):
    """Like `run`, and then delivers."""

    def run_and_deliver(*args, **options):
        job = run(*args, **options)
        deliver()
        job.refresh_from_db()
        return job

    return run_and_deliver


@pytest.fixture
def tree(server):
    """A job's runs in LangSmith, each as the path of names that leads to it."""

    def path(run):
        parent = run.get("parent_run_id")
        return f"{path(server.runs[parent])}/{run['name']}" if parent else run["name"]

    return lambda job: [path(run) for run in server.trace(job.pk)]
