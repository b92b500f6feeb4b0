"""Get at a repository's files: a folder as it is, or a shallow clone of a git URL."""

import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from jobs.errors import InvalidInput

GIT_TIMEOUT_SECONDS = 600

_GIT_URL = re.compile(r"(https?|ssh|git|file)://\S|\w[\w.-]*@\w[\w.-]*:\S")


@dataclass(frozen=True)
class Checkout:
    root: Path
    commit: str  # empty outside git; ends in "-dirty" with uncommitted changes


def is_git_url(source: str) -> bool:
    return bool(_GIT_URL.match(source))


def clean_source(source: str) -> str:
    """Return a git URL, or the absolute path of a folder that exists."""
    source = source.strip()
    if is_git_url(source):
        return source
    folder = Path(os.path.expanduser(source))
    if not source or not os.path.isdir(folder):
        message = f'"{without_credentials(source)}" is neither a folder nor a git URL.'
        raise InvalidInput(message, field="source")
    is_bare = (folder / "HEAD").is_file() and (folder / "objects").is_dir()
    return folder.resolve().as_uri() if is_bare else str(folder.resolve())


def without_credentials(text: str) -> str:
    return re.sub(r"(https?://)[^/\s]+@", r"\1", text)


@contextmanager
def checked_out(source: str) -> Iterator[Checkout]:
    if not is_git_url(source):
        root = Path(clean_source(source))
        yield Checkout(root, _commit_of(root))
        return
    with tempfile.TemporaryDirectory(prefix="agentops-clone-") as folder:
        root = Path(folder)
        try:
            _git(root, "clone", "--quiet", "--depth=1", "--", source, ".")
        except _GitFailed as error:
            message = without_credentials(f"Cannot clone {source}: {error}")
            raise InvalidInput(message, field="source") from None
        yield Checkout(root, _commit_of(root))


class _GitFailed(Exception):
    pass


def _commit_of(root: Path) -> str:
    try:
        # A folder can lie in a checkout without being part of it, as a virtualenv does.
        if not _git(root, "ls-tree", "HEAD"):
            return ""
        changes = _git(root, "status", "--porcelain", "--", ".")
        return _git(root, "rev-parse", "HEAD") + ("-dirty" if changes else "")
    except _GitFailed:
        return ""


def _git(folder: Path, *arguments: str) -> str:
    try:
        done = subprocess.run(
            ["git", "--no-optional-locks", "-c", "core.fsmonitor=false", *arguments],
            cwd=folder,
            env={**os.environ, "GIT_TERMINAL_PROMPT": "0", "GIT_LFS_SKIP_SMUDGE": "1"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=GIT_TIMEOUT_SECONDS,
            check=False,
        )
    except FileNotFoundError:
        raise _GitFailed("git is not installed.") from None
    except subprocess.TimeoutExpired:
        raise _GitFailed(f"git took over {GIT_TIMEOUT_SECONDS} seconds.") from None
    if done.returncode:
        raise _GitFailed(done.stderr.strip().partition("\n")[0].removeprefix("fatal: "))
    return done.stdout.strip()
