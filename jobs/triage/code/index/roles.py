"""Tell what each file is for: by `.gitattributes`, then by its content, then by its name."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from jobs.triage.graph.codebase import Role

_TEST_PATH = re.compile(
    r"(^|/)(tests|__tests?__|__mocks__|testdata|e2e|(tests?-[\w-]+|[\w-]+[-_.]tests))/"
    r"|^(test|testing)/|(^|/)src/\w*[tT]est/|(^|/)(?-i:[A-Z]\w*Tests?)/"
    r"|(^|/)(test_[^/]*|conftest\.py|tests?\.(py|rs))$|[._-]tests?\.\w+$"
    # Elsewhere a spec is a specification, as in `pod_spec.go` and `openapi/spec/`.
    r"|((^|/)spec/.*|[._-]spec)\.(rb|cr|lua|coffee|[cm]?[jt]sx?)$|^spec/.*\.php$"
    r"|Tests?\.(java|cs|kt|php|swift)$"
)
# `django/test/` is a library's code. Elsewhere, a folder of that name holds tests.
_TEST_FOLDER = re.compile(r"/test/.*(?<!\.py)$")
_SIDE_PATH = re.compile(
    r"^(docs?|examples?|samples?|demos?|bench(marks?)?|ci|scripts|website|\.\w+)/"
    r"|(^|/)(_?examples|benches|benchmarks|fuzz|fuzzers?|fuzzing)/|\.d\.[cm]?ts$"
    r"|^(\.[^/]*|[\w.-]+\.conf(ig)?\.\w+|[gG](ulp|runt)file\.\w+)$"
)
_VENDORED_PATH = re.compile(
    r"(^|/)(_?vendor(ed)?|(third|3rd)[_-]?party|extern(als?)?|bower_components)/|^deps/", re.I
)
_GENERATED_PATH = re.compile(
    r"^dist/|(^|/)(single[_-](include|header)|amalgamat\w+|_*generated_*)/"
    r"|[._-](pb|pb2|pb2_grpc|generated|amalgamat\w+)\.\w+$"
    # Only of scripts: `ca_bundle.go` and `stats/dist/normal.py` are written by hand.
    r"|(/dist/.*|[._-](bundle|umd))\.[cm]?[jt]s$"
)
# Below this, folders are the project's own packages, whatever they are called.
_JVM_PACKAGES = re.compile(r"(?<=src/main/)(java|kotlin|scala)/.*")
# Only in the opening comments: further down, such words are a generator's own output.
_OPENING = re.compile(
    r'(?:\s+|/\*.*?(?:\*/|\Z)|""".*?(?:"""|\Z)|(?://|#|--|<\?php|["\']use strict)[^\n]*)*+',
    re.DOTALL,
)
_SAYS_GENERATED = re.compile(
    r"@generated|\bdo not (edit|modify)\b(?! or remove)|don't edit|made by GNU Bison"
    r"|\b(file|code|header|scanner|parser) (is |was |has been )?(auto\w*[ -]?)?generated (by|from)"
    r"|\b(file|code) (is|was|has been) (auto\w*[ -]?generated|generated auto)"
    r"|^\W*(auto\w*[ -]?generated\b(?! \w+s\b)|generated (by|from|with)\b(?! django))"
    r"|\bis an amalgamation",
    re.IGNORECASE | re.MULTILINE,
)
_BUNDLER_OUTPUT = re.compile(r"^//# sourceMappingURL=|^/\*{6}/.*__webpack_require__", re.MULTILINE)
_MINIFIED_LINE_LENGTH = 300

SMALLEST_BUNDLE_LINES = 400
_FEWEST_BUNDLED_FILES = 4
_SAMPLED_LINES = 6


def role_of(path: str, text: str, *, is_code: bool, stated: Mapping[str, bool]) -> Role:
    if _TEST_PATH.search(path) or _TEST_FOLDER.search(path):
        return Role.TEST
    if stated.get("linguist-generated", is_code and _looks_generated(path, text)):
        return Role.GENERATED
    if stated.get("linguist-vendored", bool(_VENDORED_PATH.search(_JVM_PACKAGES.sub("", path)))):
        return Role.VENDORED
    if stated.get("linguist-documentation", bool(_SIDE_PATH.search(path))) or not is_code:
        return Role.OTHER
    return Role.SOURCE


@dataclass(frozen=True)
class Sample:
    """A few lines from all over a file, by which a copy of it is known."""

    lines: frozenset[str]
    line_count: int

    @classmethod
    def of(cls, text: str) -> "Sample":
        lines = [line.strip() for line in text.split("\n")]
        telling = [line for line in lines if len(line) > 25 and line[0].isalpha()]
        return cls(frozenset(telling[:: len(telling) // _SAMPLED_LINES + 1]), len(lines))


def is_bundle(text: str, samples: Mapping[str, Sample]) -> bool:
    """Whether the text is mostly copies of several much smaller files."""
    lines = {line.strip() for line in text.split("\n")}
    size = text.count("\n")
    parts = [
        sample
        for sample in samples.values()
        if len(sample.lines) >= 3
        and sample.line_count < size / 2
        and len(sample.lines & lines) >= 0.8 * len(sample.lines)
    ]
    # Files that are copies of each other, as locales are, count once.
    distinct = {min(part.lines): part.line_count for part in parts}
    return len(distinct) >= _FEWEST_BUNDLED_FILES and sum(distinct.values()) > size / 2


def _looks_generated(path: str, text: str) -> bool:
    opening = _OPENING.match(text[:3000])
    return bool(
        _GENERATED_PATH.search(path)
        or (opening and _SAYS_GENERATED.search(opening[0]))
        or len(text) > _MINIFIED_LINE_LENGTH * (text.count("\n") + 5)
        or (path.endswith("js") and _BUNDLER_OUTPUT.search(text))
    )
