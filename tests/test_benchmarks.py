import subprocess
import sys

from tests.support.environment import clean_environment
from tests.support.stack import ROOT


def test_every_benchmark_loads_before_django_is_set_up(tmp_path):
    """Each chooses its own data folder first, so none may import a model at its top."""
    files = (ROOT / "tests/benchmarks").glob("[!_]*.py")
    # A peer's script runs in that peer's own environment.
    names = [f"tests.benchmarks.{file.stem}" for file in files if not file.stem.startswith("peer_")]
    command = [sys.executable, "-c", f"import {', '.join(names)}"]

    # A benchmark's graph may make its client as it is imported.
    model = {"OPENAI_API_KEY": "unused", "OPENAI_BASE_URL": "http://127.0.0.1:9"}

    result = subprocess.run(
        command, env=clean_environment(tmp_path) | model, cwd=ROOT, capture_output=True, text=True
    )

    assert result.returncode == 0, result.stderr
