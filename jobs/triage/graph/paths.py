"""Match the paths and modules that an issue mentions with the repository's own files."""

import re
from pathlib import PurePosixPath

from jobs.triage.graph.codebase import Codebase, Role

ENTRY_FILES = frozenset({"__init__", "index", "mod"})
_TEST_AFFIX = re.compile(r"^tests?_|[._-](tests?|spec)$|^Test(?=[A-Z])|(Tests?|Spec)$")


def resolve_path(mentioned: str, code: Codebase) -> list[str]:
    """Return the indexed files that a path from someone else's machine may mean."""
    theirs = [part for part in reversed(mentioned.split("/")) if part not in (".", "..")]
    shared = {}
    for path in code.files_named(theirs[0]) if theirs else ():
        ours = path.split("/")[::-1]
        same = [mine == other for mine, other in zip(ours, theirs, strict=False)]
        depth = same.index(False) if False in same else len(same)
        # `other_library/utils.py` is not our `core/utils.py`, but `src/` is lost on install.
        if all(same) or depth > 2 or (depth == 2 and len(ours) == 3) or ours[depth:] == ["src"]:
            shared[path] = depth
    best = max(shared.values(), default=0)
    return [path for path, depth in shared.items() if depth == best]


def module_of(path: str) -> str:
    """Return the name by which other files import this one."""
    file = PurePosixPath(path)
    stem = file.name.partition(".")[0]
    return file.parent.name if stem in ENTRY_FILES else stem


def subject_of(test: str) -> str:
    """Return the module that a test file is named after."""
    return _TEST_AFFIX.sub("", PurePosixPath(test).stem)


def role_at(path: str, code: Codebase) -> Role | None:
    facts = code.facts(path)
    return facts.role if facts else None
