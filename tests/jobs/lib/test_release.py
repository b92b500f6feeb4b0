import subprocess

import pytest

from jobs.lib.release import commit_of, current_release
from jobs.privacy.errors import masked_traceback


def git(folder, *words):
    command = ["git", "-C", folder, "-c", "user.name=t", "-c", "user.email=t@example.com", *words]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


@pytest.mark.parametrize("state", ["branch", "worktree", "another user's"])
def test_the_release_is_the_commit_of_the_graphs_folder(tmp_path, settings, monkeypatch, state):
    folder = tmp_path / "project"
    git(tmp_path, "init", "project")
    git(folder, "commit", "--allow-empty", "-m", "First")
    commit = git(folder, "rev-parse", "HEAD")
    if state == "worktree":
        git(folder, "worktree", "add", folder := tmp_path / "other")
    elif state == "another user's":
        monkeypatch.setenv("GIT_TEST_ASSUME_DIFFERENT_OWNER", "1")
    (folder / "agent").mkdir()
    settings.AGENTOPS_GRAPHS = str(folder / "agent" / "langgraph.json")

    assert current_release() == commit
    settings.AGENTOPS_RELEASE = "v7"
    assert current_release() == "v7"


def test_a_folder_with_no_commit_has_no_release(tmp_path):
    git(tmp_path, "init")

    assert commit_of(tmp_path) == ""


def test_a_job_has_the_release_of_its_worker(run, api, settings):
    settings.AGENTOPS_RELEASE = "v7"

    assert api.get(f"/jobs/{run('echo').pk}").data["release"] == "v7"


def test_a_traceback_has_its_causes_and_no_credential():
    key = "sk-proj-" + "a1B2" * 12
    try:
        try:
            raise KeyError(f"bad key {key}")
        except KeyError as error:
            raise ValueError("no luck") from error
    except ValueError as error:
        text = masked_traceback(error)

    assert text.index("KeyError: ") < text.index("ValueError: no luck")
    assert "test_release.py" in text
    assert key not in text
