"""Match registered repositories with GitHub's."""

from contextlib import suppress
from pathlib import Path

from jobs.errors import InvalidInput
from jobs.lib.git import GitFailed, run_git
from jobs.triage.code.models import Repository
from jobs.triage.code.sources import is_git_url, without_credentials
from jobs.triage.github.models import GitHubRepository

WHERE = "An admin can set it in the console, under GitHub repositories."


class NotRegistered(InvalidInput):
    pass


def repositories_named(full_name: str, registered_as: str | None = None) -> list[GitHubRepository]:
    """A name that an admin set comes first, then the registered name, then a URL or origin."""
    rows = GitHubRepository.objects.select_related("repository")
    if registered_as is not None:
        rows = rows.filter(repository__name=registered_as)
    matches = [row for row in rows if row.is_named(full_name)]
    return (
        [row for row in matches if row.full_name]
        or [row for row in matches if row.repository.name.lower() == full_name.lower()]
        or matches
    )


def find_repository(*, full_name: str, registered_as: str | None = None) -> GitHubRepository:
    best = repositories_named(full_name, registered_as)
    if len(best) == 1:
        return best[0]
    if best:
        problem = f"{full_name} is registered more than once: {', '.join(map(str, best))}."
        raise InvalidInput(
            f"{problem} Give one of them that name on GitHub. {WHERE}", field="input.issue_url"
        )
    subject = (
        f'"{registered_as}" does not have' if registered_as else "No registered repository has"
    )
    raise NotRegistered(
        f"{subject} the name {full_name} on GitHub. {WHERE}", field="input.issue_url"
    )


def github_name(*, repository: Repository) -> str:
    names = GitHubRepository.objects.get_or_create(repository=repository)[0].names
    if len(names) != 1:
        problem = f"could be {' or '.join(names)}" if names else "is not known"
        raise InvalidInput(f'The name of "{repository.name}" on GitHub {problem}. {WHERE}')
    return names[0]


def record_origin(*, repository: Repository) -> None:
    """Called where the code is indexed, since other hosts may not have its folder."""
    is_clone = repository.commit and not is_git_url(repository.source)
    origin = _origin_of(repository.source) if is_clone else ""
    GitHubRepository.objects.update_or_create(repository=repository, defaults={"origin": origin})


def _origin_of(folder: str) -> str:
    with suppress(GitFailed, OSError):
        origin = run_git(Path(folder), "config", "--get", "remote.origin.url")
        return without_credentials(origin.strip())[:1000]
    return ""
