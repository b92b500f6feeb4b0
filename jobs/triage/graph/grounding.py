"""Hold a model to the code: the files and lines that it names must exist."""

from jobs.triage.graph.codebase import Codebase
from jobs.triage.graph.evidence import URL, paths_in
from jobs.triage.graph.paths import resolve_path


def place_exists(code: Codebase, path: str, line: int | None) -> bool:
    facts = code.facts(path)
    return facts is not None and (line is None or 1 <= line <= facts.line_count)


def check_prose(text: str, code: Codebase, *, issue: str) -> None:
    """Raise ValueError for an invented file. One that the issue itself names may be quoted."""
    for mention in paths_in(URL.sub(" ", text)):
        if "/" not in mention.path and mention.line is None and not mention.path.endswith(".py"):
            continue  # could be `cart.total` or `Node.js`
        paths = resolve_path(mention.path, code)
        real = any(
            place_exists(code, path, mention.line)
            for path in paths
            if f"/{path}".endswith(f"/{mention.path.removeprefix('./')}")
        )
        place = f"{mention.path}:{mention.line}" if mention.line else mention.path
        if not real and place not in issue:
            raise ValueError(f"{place} is not in the repository.")
