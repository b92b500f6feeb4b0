"""The name of the deployed version of the graphs."""

import re
from functools import cache
from pathlib import Path

from django.conf import settings

LONGEST_RELEASE = 100
_COMMIT = re.compile(r"[0-9a-f]{40,64}")


def current_release() -> str:
    """AGENTOPS_RELEASE, or else the commit of the graphs' folder, or else nothing."""
    named: str = settings.AGENTOPS_RELEASE.strip()
    if named or not settings.AGENTOPS_GRAPHS:
        return named[:LONGEST_RELEASE]
    return commit_of(Path(settings.AGENTOPS_GRAPHS))


# Cached, since a later `git pull` does not change the code that this process has imported.
@cache
def commit_of(path: Path) -> str:
    """Reads git's files, as an image seldom has git, which also refuses other users' folders."""
    path = path.expanduser().resolve()
    try:
        for folder in (path, *path.parents):
            if (folder / ".git").exists():
                commit = _head(folder / ".git")
                return commit if _COMMIT.fullmatch(commit) else ""
    except (OSError, ValueError):
        pass
    return ""


def _head(git: Path) -> str:
    if git.is_file():  # A worktree or a submodule.
        git = git.parent / git.read_text().removeprefix("gitdir:").strip()
    head = (git / "HEAD").read_text().strip()
    if not head.startswith("ref:"):
        return head
    branch = head.removeprefix("ref:").strip()
    if (git / "commondir").exists():
        git /= (git / "commondir").read_text().strip()
    if (git / branch).exists():
        return (git / branch).read_text().strip()
    packed = (line.partition(" ") for line in (git / "packed-refs").read_text().splitlines())
    return next((commit for commit, _, name in packed if name == branch), "")
