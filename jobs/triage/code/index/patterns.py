"""The path patterns of `.gitignore` and `.gitattributes`, read as git reads them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

_TOKEN = re.compile(r"(?<![^/])\*{2,}/|\*+|\[[!^]?+\]?+(?:\[:\w+:\]|\\.|[^\]])*\]|\\?.")
_CLASSES = {
    "alpha": "a-zA-Z",
    "digit": "0-9",
    "alnum": "a-zA-Z0-9",
    "xdigit": "0-9a-fA-F",
    "lower": "a-z",
    "upper": "A-Z",
    "space": r"\s",
    "blank": r" \t",
}


@dataclass(frozen=True)
class Pattern:
    """It matches a path itself, and never by one of the folders above it."""

    regex: re.Pattern[str]
    folder: str  # that of the file which holds it, with a final slash unless it is the root
    is_anchored: bool
    is_for_folders: bool

    def matches(self, path: str, *, is_folder: bool = False) -> bool:
        if not path.startswith(self.folder) or (self.is_for_folders and not is_folder):
            return False
        subject = path[len(self.folder) :] if self.is_anchored else path.rpartition("/")[2]
        return bool(self.regex.fullmatch(subject))


def ignore_rules(text: str, folder: str) -> Iterator[tuple[Pattern, bool]]:
    """Yield each pattern, and whether it ignores what it matches."""
    for line in text.split("\n"):
        glob = re.sub(r"(\\.)| +\Z", lambda match: match[1] or "", line)
        if not glob.startswith("#") and (pattern := _compile(glob.removeprefix("!"), folder)):
            yield pattern, not glob.startswith("!")


def attribute_rules(text: str, folder: str) -> Iterator[tuple[Pattern, str, bool | None]]:
    """Yield each pattern with an attribute, and whether that is set, unset or left unsaid."""
    for match in re.finditer(r'^[ \t]*(?:"(.+?)"|([^\s#!]\S*))[ \t]+(.+)', text, re.MULTILINE):
        if pattern := _compile(match[1] or match[2], folder):
            for attribute in match[3].split():
                name, _, value = attribute.partition("=")
                is_set = None if name[:1] == "!" else name[:1] != "-" and value != "false"
                yield pattern, name.lstrip("-!"), is_set


def _compile(glob: str, folder: str) -> Pattern | None:
    """Git passes over a malformed pattern."""
    body = glob.removesuffix("/")
    start, everything_below = re.subn(r"(?<![^/])\*{2,}\Z", "", body.removeprefix("/"))
    try:
        regex = re.compile(
            "".join(map(_translate, _TOKEN.findall(start))) + ".+" * everything_below
        )
    except (re.error, KeyError):
        return None
    return Pattern(regex, folder, "/" in body, glob.endswith("/")) if body else None


def _translate(token: str) -> str:
    if token in ("[", "\\"):
        raise re.error("The pattern ends too soon.")
    if token.startswith("**") and token.endswith("/"):
        return "(?:.*/)?"
    if token[0] == "[":
        members = re.sub(r"\[:(\w+):\]|\\?(.)", _member, re.sub(r"\A[!^]", "", token[1:-1]))
        return f"(?!/)[{'^' * (token[1] in '!^')}{members}]"
    return {"*": "[^/]*", "?": "[^/]"}.get(token[0]) or re.escape(token[-1])


def _member(match: re.Match[str]) -> str:
    if match[1]:
        return _CLASSES[match[1]]
    return "-" if match[0] == "-" else re.escape(match[2])
