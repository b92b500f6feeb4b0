"""Tell source code from other text, and name its language."""

import re
from pathlib import PurePosixPath

_SUFFIXES = {
    "Python": "py pyi pyx pxd",
    "JavaScript": "js jsx mjs cjs",
    "TypeScript": "ts tsx mts cts",
    "C": "c",
    "C or C++ header": "h",
    "C++": "cc cpp cxx hh hpp hxx ipp inl tpp cu",
    "C#": "cs",
    "Go": "go",
    "Java": "java",
    "PHP": "php",
    "Ruby": "rb",
    "Rust": "rs",
    "Clojure": "clj cljs",
    "Dart": "dart",
    "Elixir": "ex exs",
    "Erlang": "erl",
    "Fortran": "f90",
    "Haskell": "hs",
    "Julia": "jl",
    "Kotlin": "kt",
    "Lua": "lua",
    "Objective-C": "m mm",
    "OCaml": "ml",
    "Perl": "pl pm",
    "R": "r",
    "Scala": "scala",
    "Shell": "sh bash zsh",
    "SQL": "sql",
    "Svelte": "svelte",
    "Swift": "swift",
    "Vue": "vue",
    "Zig": "zig",
}
_LANGUAGES = {f".{suffix}": name for name, all in _SUFFIXES.items() for suffix in all.split()}
# Documents, data, styles and build files, all of which can look like code.
_NOT_CODE = re.compile(
    r"""\.(md|mdx|markdown|rst|txt|adoc|tex|html?|xml|json\w?|ya?ml|toml|ini|cfg|conf|properties
    |ipynb|kml|\w?csv|s?css|less|diff|patch|snap|golden|out|expected|test|\d|in|am|ac|m4|mk|cmake|gradle|kts
    |bazel|bzl|bat|cmd|ps1|tpl|tmpl)$|^\.|^(make|docker|jenkins|rake|gem|vagrant)file""",
    re.IGNORECASE | re.VERBOSE,
)
_STATEMENT = re.compile(
    r"[;{}][ \t]*$|^[ \t]*(?:def|end|fn|func|function|proc|let|var|import|module|return)\b",
    re.MULTILINE,
)
_FEWEST_STATEMENTS = 3


def language_of(path: str, text: str = "") -> str | None:
    """None for what is not code. A language that is not listed goes by its suffix."""
    file = PurePosixPath(path)
    if known := _LANGUAGES.get(file.suffix.lower()):
        return known
    if _NOT_CODE.search(file.name):
        return None
    if not file.suffix:
        return "Script" if text.startswith("#!") else None
    statements = len(_STATEMENT.findall(text))
    is_code = statements >= max(_FEWEST_STATEMENTS, text.count("\n") / 5)
    return file.suffix.lower() if is_code else None
