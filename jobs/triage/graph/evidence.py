"""Pull out of an issue what can be checked against code: frames, paths, names and messages."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from jobs.triage.graph.issue_forms import IssueForm, bare, kind_of_form
from jobs.triage.graph.state import Kind
from jobs.triage.graph.traces import Frame, read_frames
from jobs.triage.graph.words import words_of

# These bound the work that a pasted log can cause.
_MOST_CHARACTERS = 40_000
_LONGEST_LINE = 2_000
_MOST_CLUES = 80

_ENOUGH_WORDS = 10
SAYS_NOTHING = frozenset(
    """again anymore app bad broke broken bug crash crashed crashes error errors fail failed
    failing fails fix get getting happens help issue nothing now please problem something
    sometimes stopped thanks thing things try update urgent used weird work worked working works
    wrong""".split()  # noqa: SIM905
)

COMMENT = re.compile(r"<!--.*?(?:-->|\Z)", re.DOTALL)
_HEADING = re.compile(r"^(?:#{2,6} +(?P<hashed>.{1,70})|\*\*(?P<bold>[^*]{1,70})\*\*:?)\s*$")
_SETUP_HEADING = re.compile(
    r"versions?\b|environment|system (info|details)|operating system|platform|installation"
    r"|checklist|code of conduct|your project|screenshots",
    re.IGNORECASE,
)
_SETUP_QUESTION = re.compile(
    r"(what|which) (versions?|operating system|os|platform)\b|how did you install", re.I
)
_TEMPLATE_LINE = re.compile(
    r"\s*(?:[-*] \[[ xX]\].*|_No response_|Description|\(last modified by .*\)"
    r"|(?:[-*] )?[\w .-]{1,30}(?:: *|==| {2,})v?\d+\.\d[\w.+-]*)\s*"
)
URL = re.compile(r"https?://\S+")
_PATH = re.compile(
    r"(?<![\w./$-])([\w./$-]*[\w-]\.[A-Za-z]\w{0,5})\b(?:(?::|#L)(\d{1,7}))?(?![(.]\w)"
)
_FILE_LINK = re.compile(r"https?://[^/\s]+/\S*?([\w.-]+)/(?:-/)?(?:blob|blame|tree|raw)/(\S+)")
# A logger stamps each line with the file that wrote it, whether or not anything is wrong there.
_LOG_LINE = re.compile(
    r"\W*(?:[\d/:.,TZ+ -]{8,40}\W*)?(?:DEBUG|TRACE|INFO|debug|trace|info)\b|\S{1,20} DEBUG\b"
    r"""|.*\b(?:level|lvl)"?[=:] ?"?(?i:debug|trace|info)|[ID]\d{4} \d\d:"""
)
_STAMP = re.compile(r"\.[a-z]{1,4}:\d")
_CODE_LINE = re.compile(r"\t|  |>>>|\.\.\.|\$ |In \[|(from|import|class) | ?at \S+ ?\(.*:\d+\)")
_IMPORTED = re.compile(r"""(?:\bfrom|\bimport|\brequire) ?\(?["']([@\w.-]+/[\w./-]+)["']""")
_OPTION = re.compile(r"(?<![\w-])--[a-z][a-z\d]+(?:-[a-z\d]+)*")
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*(?:(?:\.|::|#)[A-Za-z_]\w*)*")
_LOOKS_LIKE_CODE = re.compile(r"\w_|_\w|[a-z][A-Z]|[A-Z]{2}[a-z]{2}|\w\w\.\w\w|::")
_ERROR = re.compile(r"(?:\w(?:Error|Exception|Warning)|\berror|\bpanic|\bfatal): +(\S.{7,300})")
_QUOTED = re.compile(
    r"""(?<!\w)(?:"([^"\n]{12,200})"|'([^'\n]{12,200})'|[“`]([^”`\n]{12,200})[”`])"""
)


@dataclass(frozen=True)
class Link:
    """A link to a file on a site such as GitHub."""

    project: str
    place: Frame


@dataclass(frozen=True)
class Evidence:
    title: str
    text: str  # title and body, less the issue template's own words
    prose: str  # the text without code blocks and stack traces
    frames: list[Frame]
    paths: list[Frame]  # in the reporter's own words
    output_paths: list[Frame]  # in code and output, but not in a log's lines
    links: list[Link]
    prose_names: list[str]
    code_names: list[str]
    imports: list[str]  # paths that a sample imports, such as `shop/cart`
    options: list[str]  # of a command line, such as `--dry-run`
    messages: list[str]
    form: Kind | None  # that of the project's own form, if the reporter used one

    @cached_property
    def specific_words(self) -> list[str]:
        words = dict.fromkeys(words_of(self.text).split())
        return [word for word in words if word not in SAYS_NOTHING]

    @property
    def is_thin(self) -> bool:
        """Whether the report is a few words that point at nothing."""
        points = self.frames or self.messages or self.prose_names
        return not points and len(self.specific_words) < _ENOUGH_WORDS


def read_evidence(
    title: str, body: str, *, forms: Sequence[IssueForm] = (), keep_template: bool = False
) -> Evidence:
    title, body = as_typed(title[:_LONGEST_LINE]), as_typed(shorten(body, _MOST_CHARACTERS))
    lines = [line[:_LONGEST_LINE] for line in body.splitlines()]
    whole = "\n".join([title, *lines])
    if not keep_template:
        lines = _without_template(COMMENT.sub("", "\n".join(lines)).split("\n"))
        printed = {line for form in forms for line in form.lines}
        lines = [line for line in lines if "```" in line or bare(line) not in printed]
    lines = [line for line in lines if not (_LOG_LINE.match(line) and _STAMP.search(line))]
    linked = "\n".join([title, *lines])
    text = URL.sub(" ", linked)
    prose = URL.sub(" ", "\n".join([title, *_prose_lines(lines)]))
    frames = read_frames(whole)[:_MOST_CLUES]
    paths = _outside(frames, paths_in(prose))
    prose_names = _code_like_names(prose)
    return Evidence(
        title=title,
        text=text,
        prose=prose,
        frames=frames,
        paths=paths,
        output_paths=_outside([*frames, *paths], paths_in(text)),
        links=[
            Link(project, place)
            for project, rest in _FILE_LINK.findall(linked)[:_MOST_CLUES]
            for place in paths_in(rest)[-1:]
        ],
        prose_names=prose_names,
        code_names=[name for name in _code_like_names(text) if name not in prose_names],
        imports=_distinct(_IMPORTED.findall(text)),
        options=_distinct(_OPTION.findall(prose)),
        messages=_distinct(_messages(text))[:12],
        form=kind_of_form(body, forms),
    )


def as_typed(text: str) -> str:
    """Undo what pasting from a terminal or a web page adds: colour codes and odd spaces."""
    return re.sub(r"\x1b\[[\d;]*[A-Za-z]|\u200b", "", text).replace("\xa0", " ")


def paths_in(text: str) -> list[Frame]:
    """Return what looks like a file's path, with its line where one is given."""
    found = _PATH.findall(re.sub(r"\\+", "/", text))
    return [Frame(path, int(line) if line else None, None) for path, line in dict.fromkeys(found)]


def shorten(text: str, limit: int) -> str:
    """Cut the middle out of a long text: the point is at the start, and the error at the end."""
    if len(text) <= limit:
        return text
    return f"{text[: limit * 2 // 3]}\n[...]\n{text[-limit // 3 :]}"


def _outside(known: list[Frame], mentions: list[Frame]) -> list[Frame]:
    paths = {frame.path for frame in known}
    return [
        mention
        for mention in mentions[: 8 * _MOST_CLUES]
        if not any(path.endswith(mention.path) for path in paths)
    ]


def _without_template(lines: list[str]) -> list[str]:
    kept, in_setup, fenced = [], False, False
    for line in lines:
        fenced ^= line.count("```") % 2 == 1
        if not fenced and (heading := _HEADING.match(line)):
            words = heading["hashed"] or heading["bold"]
            in_setup = _is_about_setup(words)
            if _LOOKS_LIKE_CODE.search(words) and not in_setup:
                kept.append(line)
        elif not in_setup and not _TEMPLATE_LINE.fullmatch(line):
            kept.append(line)
    return kept


def _is_about_setup(heading: str) -> bool:
    """A long heading with "version" in it is the reporter's own, unless it asks for one."""
    is_short = len(heading.partition("(")[0].split()) < 6
    return bool(_SETUP_QUESTION.match(heading) or (is_short and _SETUP_HEADING.search(heading)))


def _prose_lines(lines: list[str]) -> Iterable[str]:
    fenced = False
    for line in lines:
        if line.count("```") % 2:
            fenced = not fenced
        elif not fenced and not _CODE_LINE.match(line):
            yield line


def _code_like_names(text: str) -> list[str]:
    return _distinct(
        match[0]
        for match in _NAME.finditer(text)
        if _LOOKS_LIKE_CODE.search(match[0]) or text[match.end() : match.end() + 1] in ("(", "`")
    )


def _messages(text: str) -> Iterable[str]:
    yield from (message.strip() for message in _ERROR.findall(text))
    for quotes in _QUOTED.findall(text):
        if len((quoted := "".join(quotes)).split()) >= 3:
            yield quoted


def _distinct(items: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(items))[:_MOST_CLUES]
