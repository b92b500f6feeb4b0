import json
from pathlib import Path

import pytest

from tests.fakes.langsmith_logs import LogCollector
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


@pytest.fixture
def spend(server):
    """`spend(job, 0.01)`: a model call that another service made under the job's id."""

    def add_call(job, cost, *, project="agentops", model="their-model", **fields):
        usage = {"input_tokens": 100, "output_tokens": 20, "total_tokens": 120}
        usage |= {} if cost is None else {"total_cost": cost}
        metadata = {"job_id": str(job.pk), "ls_model_name": model, "usage_metadata": usage}
        return server.add_run(server.project(project), run_type="llm", metadata=metadata, **fields)

    return add_call


@pytest.fixture
def collector():
    with LogCollector() as server:
        yield server
