import subprocess
import sys

import pytest

from observability.langsmith import trace_headers
from tests.support.environment import clean_environment
from tests.support.stack import ROOT


@pytest.fixture
def python(tmp_path):
    def run(code, **env):
        env = clean_environment(tmp_path) | env
        return subprocess.run([sys.executable, "-c", code], env=env, cwd=ROOT, capture_output=True)

    return run


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("LANGSMITH_TRACING_SAMPLING_RATE", "10"),
        ("LANGSMITH_TRACING_SAMPLING_RATE", "nan"),
        ("LANGSMITH_ENDPOINT", "smith.internal"),
        ("LANGSMITH_PROJECT_ID", "my project"),
        ("AGENTOPS_BRIDGE_PROJECTS_LABEL", "title"),
    ],
)
def test_a_bad_setting_is_named(python, name, value):
    result = python("import agentops_site.settings", **{name: value})

    assert f"ImproperlyConfigured: {name}" in result.stderr.decode()


def test_a_graph_that_passes_on_its_trace_also_runs_outside_agentops(python):
    code = "from observability.langsmith import trace_headers; print(trace_headers())"

    assert python(code, DJANGO_SETTINGS_MODULE="").stdout == b"{}\n"
    assert trace_headers() == {}
