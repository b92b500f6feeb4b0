"""Read the stack traces in an issue: those of every language that has a grammar here."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise


@dataclass(frozen=True)
class Frame:
    path: str
    line: int | None
    function: str | None


# Python prints the innermost frame last.
_OUTERMOST_FIRST = tuple(
    re.compile(pattern)
    for pattern in (
        r"""File ["“](?P<path>[^"”]+)["”], line (?P<line>\d+)(?:,? in (?P<function>\w+))?""",
        r"""File "(?P<path>[^"]+)" in (?P<function>\w+)""",  # Django's debug page
        r"^(?:File )?(?P<path>\S+\.py)(?::(?P<line>\d+))?[:,]? in (?P<function>[\w.]+)",  # IPython
        r"^(?P<path>\S+\.py):(?P<line>\d+):",  # pytest, warnings
    )
)
_INNERMOST_FIRST = tuple(
    re.compile(pattern)
    for pattern in (
        r"^at (?:async |new )?(?P<function>\S+) (?:\[as \w+\] )?\((?P<path>.+):(?P<line>\d+):\d+\)",
        r"^at (?P<path>[^()]+\.\w+):(?P<line>\d+)(?::\d+)?$",  # anonymous JavaScript, Rust
        r"^(?P<function>[\w.$]*)@(?P<path>\S+\.\w+):(?P<line>\d+):\d+$",  # Firefox, Safari
        r"^(?P<path>.+\.go):(?P<line>\d+)(?: \+0x\w+)?$",
        r"panicked at (?:'.*', )?(?P<path>\S+\.rs):(?P<line>\d+)",
        # C and C++: the sanitizers, gdb, Valgrind and a failed assert.
        r"^#\d+ +(?:0x\w+ in )?(?P<function>[\w:~]+).*? (?P<path>[^\s()]+\.\w+):(?P<line>\d+)",
        r"\b(?:at|by) 0x\w+: (?P<function>[\w:~]+).*\((?P<path>\S+\.\w+):(?P<line>\d+)\)",
        r"^\S+: (?P<path>\S+\.\w+):(?P<line>\d+): (?:(?P<function>\w+):|.*:) Assertion",
        r"^Assertion failed: .*function (?P<function>\w+), file (?P<path>\S+), line (?P<line>\d+)",
        r"^at (?P<function>[\w.<>`]+)\(.*\) in (?P<path>.+\.cs):line (?P<line>\d+)",
        r"^(?:from )?(?P<path>\S+\.rb):(?P<line>\d+):in [`'](?:[\w: ]+[ #.])?(?P<function>\w+)?",
        r"^#\d+ (?P<path>\S+\.php)\((?P<line>\d+)\)",
    )
)
_JVM = re.compile(
    r"^at (?:\S*/)?(?P<package>(?:\w+\.)*)[\w$]+\.(?P<function>[\w$<>]+)"
    r"\((?P<file>\w+\.(?:java|kt|scala)):(?P<line>\d+)\)"
)
# Go prints the function on the line above its file. A closure is `Outer.func1`.
_GO_CALL = re.compile(r"\S*?\.(\w+)(?:\[\.\.\.\])?(?:\.func\d+|\.\d+)*\([^()]*\)")


def read_frames(text: str) -> list[Frame]:
    """Return the frames, innermost first."""
    python, others = [], []
    for above, line in pairwise(["", *(line.strip(" \t>|`") for line in text.split("\n"))]):
        if match := _JVM.match(line):
            path = match["package"].replace(".", "/") + match["file"]
            others.append(Frame(path, int(match["line"][:9]), match["function"]))
        elif frame := _first_match(_OUTERMOST_FIRST, line):
            python.append(frame)
        elif frame := _first_match(_INNERMOST_FIRST, line):
            if frame.path.endswith(".go") and (call := _GO_CALL.fullmatch(above)):
                frame = replace(frame, function=call[1])
            others.append(frame)
    return list(dict.fromkeys([*reversed(python), *others]))


def _first_match(patterns: tuple[re.Pattern[str], ...], line: str) -> Frame | None:
    for pattern in patterns:
        if match := pattern.search(line):
            parts = match.groupdict()
            return Frame(
                path=re.sub(r"\\+", "/", parts["path"]),
                line=int(parts["line"][:9]) if parts.get("line") else None,
                function=re.split(r"\.|::", parts.get("function") or "")[-1] or None,
            )
    return None
