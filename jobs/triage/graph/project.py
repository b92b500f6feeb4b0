"""What a project says of itself."""

import re

from jobs.triage.graph.codebase import Codebase

_NAME = r"""^\s{0,4}"?name"?\s*[:=]\s*["']?([@\w./-]+)"""
_NAME_PATTERNS = {
    **dict.fromkeys(("package.json", "composer.json", "Cargo.toml", "pyproject.toml"), _NAME),
    "setup.cfg": _NAME,
    "go.mod": r"^module +(\S+?)(?:/v\d+)?$",
    "pom.xml": r"^(?: {0,4}|\t)<artifactId>([\w.-]+)",
    "CMakeLists.txt": r"^\s*project *\(\s*([\w-]+)",
    "configure.ac": r"^AC_INIT\(\[?([\w-]+)",
    "README.md": r"\A\s*#* *([\w.-]+) *$",
}
_MAVEN_PARENT = re.compile(r"<parent>.{0,2000}?</parent>", re.DOTALL)
# A workspace's root and a README's first heading often have these in place of a name.
_NO_NAMES = frozenset(
    {"root", "monorepo", "workspace", "parent", "readme", "about", "overview", "introduction"}
)


def own_names(code: Codebase) -> set[str]:
    """Return the project's names as `plain` spells them. An issue uses them for all of it."""
    names: set[str] = set()
    for path, pattern in _NAME_PATTERNS.items():
        text = _MAVEN_PARENT.sub("", file.text, count=1) if (file := code.read(path)) else ""
        if found := re.search(pattern, text, re.MULTILINE | re.IGNORECASE):
            # `@shop/monorepo` goes by its scope.
            parts = [part for part in map(plain, found[1].split("/")) if part not in _NO_NAMES]
            names.update(filter(None, parts[-1:]))
    return names


def plain(name: str) -> str:
    """Drop case and punctuation, so that `word-regexp`, `word_regexp` and `WordRegexp` agree."""
    return re.sub(r"[\W_]+", "", name).lower()
