"""Run git without prompts, and with a time limit."""

import os
import subprocess
import tempfile
from pathlib import Path

GIT_TIMEOUT_SECONDS = 600


class GitFailed(Exception):
    pass


def run_git(folder: Path, *arguments: str, input: str = "") -> str:
    try:
        done = subprocess.run(
            ["git", "--no-optional-locks", "-c", "core.fsmonitor=false", *arguments],
            cwd=folder,
            env={**os.environ, "GIT_TERMINAL_PROMPT": "0", "GIT_LFS_SKIP_SMUDGE": "1"},
            input=input,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=GIT_TIMEOUT_SECONDS,
            check=False,
        )
    except FileNotFoundError:
        raise GitFailed("git is not installed.") from None
    except subprocess.TimeoutExpired:
        raise GitFailed(f"git took over {GIT_TIMEOUT_SECONDS} seconds.") from None
    if done.returncode:
        raise GitFailed(done.stderr.strip().partition("\n")[0].removeprefix("fatal: "))
    return done.stdout.rstrip("\n")


def run_git_on_files(folder: Path, *arguments: str, input: str = "") -> str:
    """Run it as if `folder` were a new checkout, whatever it is. Nothing is written there."""
    with tempfile.TemporaryDirectory(prefix="agentops-git-") as empty:
        options = (f"--git-dir={empty}", "--work-tree=.", "-c", f"core.attributesFile={os.devnull}")
        run_git(folder, *options, "init", "--quiet", "--template=")
        return run_git(folder, *options, *arguments, input=input)
