"""Get at a repository's files: a folder as it is, or a shallow clone of a git URL."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from jobs.errors import InvalidInput
from jobs.lib.git import GitFailed, run_git
from jobs.triage.code.source_field import LockedSource

_GIT_URL = re.compile(r"(https?|ssh|git|file)://\S|\w[\w.-]*@\w[\w.-]*:\S")
_KEY_HAS_CHANGED = (
    "Its token was encrypted with another secret key. Bring that key back, or enter the URL again."
)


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
            run_git(root, "clone", "--quiet", "--depth=1", "--", source, ".")
        except GitFailed as error:
            message = without_credentials(f"Cannot clone {source}: {error}")
            if isinstance(source, LockedSource):
                message += f"\n{_KEY_HAS_CHANGED}"
            raise InvalidInput(message, field="source") from None
        yield Checkout(root, _commit_of(root))


def _commit_of(root: Path) -> str:
    try:
        # A folder can lie in a checkout without being part of it, as a virtualenv does.
        if not run_git(root, "ls-tree", "HEAD"):
            return ""
        changes = run_git(root, "status", "--porcelain", "--", ".")
        return run_git(root, "rev-parse", "HEAD") + ("-dirty" if changes else "")
    except GitFailed:
        return ""
