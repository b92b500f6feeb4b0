"""The name of the deployed version of the graphs."""

from functools import cache
from pathlib import Path

from django.conf import settings

from jobs.lib.git import GitFailed, run_git

LONGEST_RELEASE = 100


def current_release() -> str:
    """AGENTOPS_RELEASE, or else the commit of the graphs' folder, or else nothing."""
    named: str = settings.AGENTOPS_RELEASE.strip()
    if named or not settings.AGENTOPS_GRAPHS:
        return named[:LONGEST_RELEASE]
    return commit_of(Path(settings.AGENTOPS_GRAPHS))


# Cached, since a later `git pull` does not change the code that this process has imported.
@cache
def commit_of(path: Path) -> str:
    path = path.expanduser().resolve()
    try:
        folder = path if path.is_dir() else path.parent
        # In an image, the checkout often belongs to another user. This command runs no hook.
        return run_git(folder, "-c", "safe.directory=*", "rev-parse", "--verify", "HEAD")
    except (GitFailed, OSError):
        return ""
