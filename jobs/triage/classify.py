"""Tell an issue's kind and severity from what it states."""

import re

from jobs.triage.evidence import COMMENT, Evidence, shorten
from jobs.triage.state import Kind, Severity

_TITLE_WEIGHT = 2


def _cues(*patterns: str) -> list[re.Pattern[str]]:
    return [re.compile(pattern, re.IGNORECASE | re.MULTILINE) for pattern in patterns]


# Each cue counts once. Bug comes first, and so wins a tie.
_KIND_CUES: dict[Kind, list[re.Pattern[str]]] = {
    "bug": _cues(
        r"\bbug\b|\bregression\b",
        r"\bcrash|\bsegfault|\bhangs?\b|\bfreez|\bpanic|\bleak|\bdeadlock|\brace\b",
        r"\bfail(s|ed|ing|ure)?\b|\bbroken?\b|\bbreaks\b|\bthrows\b|\braises\b",
        r"\bincorrect|\bwrong|\bunexpected|\binvalid\b|\binconsistent|\bno longer\b",
        r"(does ?n[o']?t|not|stopped) work|\A[^\n]*\b(does ?n[o'’]?t|is ?n[o'’]?t)\b",
        r"(actual|current|observed) (behaviou?r|result|output)|to reproduce",
    ),
    "feature": _cues(
        r"\bfeat(ure)?\b|\benhancement\b|\bproposal\b|\brfc\b",
        r"\bfeature[ -]request|describe the (feature|solution)",
        r"would be (\w+ )?(nice|great|good|useful|helpful|cool|better|convenient)|nice to have",
        r"\b(i|we)('d| would) (like|love)|\bplease (add|support|consider)|\bi (propose|suggest)",
        r"\A\W*(\w+\W+)?(add|allow|support|implement|provide|expose|enable|make|improve|use|show"
        r"|remove|update|consider|introduce|replace|drop|extend|document|deprecate)\b",
        r"\b(support for|ability to|option to|should (be able|have|support|allow|provide))\b",
        r"\b(we|it) (should|could)\b|\buse[ -]cases?\b|\bmotivation\b|\balternatives\b",
    ),
    "question": _cues(
        r"\bquestion\b|\[support\]|\btype\W+support\b",
        r"\bhow (do|can|to|should|does|would)\b",
        r"\A[^\n]*[?？]\s*\Z|\A\W*(why|what|where|which|how|is|can|does)\b",
        r"\b(any|some)(one|body) (know|help|tell|explain)|\b(please|any|need) help|help me",
        r"am i (doing|missing)|what (am i|should i)|\bis there (a|any) way|any ideas?",
        r"\bi('m| am| was| have been) (trying|new|using|getting)|\bi (want|tried|try) to\b",
        r"^(hi|hello|hey|dear)\b|thanks in advance|\bplease advise",
        r"\b(i|my)\b[^.?\n]{0,200}[?？]",
    ),
}

_SEVERITY_CUES: list[tuple[Severity, str, str]] = [
    (
        "CRITICAL",
        "a security risk",
        r"security (hole|issue|flaw|risk|bug)|vulnerab\w+|\bCVE-\d+|\bXSS\b|remote code execution"
        r"|(sql|command|code) injection|privilege escalation|auth\w* bypass|path traversal",
    ),
    (
        "CRITICAL",
        "lost or corrupted data",
        r"data[ -](loss|corruption)|(los(es?|t|ing)|corrupt(s|ed|ing)?) (\w+ ){0,2}(data|records)\b"
        r"|(data|records|rows) (is|are|was|were|gets?) (\w+ )?(lost|corrupted|wiped)",
    ),
    (
        "HIGH",
        "a crash or a hang",
        r"\bcrash(es|ed|ing)?\b|segfault|segmentation fault|\bdeadlock\w*|\bhangs\b|\bpanic\w*"
        r"|infinite (loop|recursion)|out of memory|memory leak|internal server error|\boutage",
    ),
    (
        "HIGH",
        "a regression",
        r"\bregression\b|used to work|worked (fine )?(before|until)|(after|since) upgrading",
    ),
    (
        "LOW",
        "a cosmetic fault",
        r"\btypos?\b|\bcosmetic\b|\bmisspel\w+|\bspelling\b|\bmisaligned\b",
    ),
]
_WORKAROUND = r"\bwork[ -]?around\b"
_DENIED = re.compile(r"(\bno|\bnot|n't|\bwithout|\bnever)( \w+){0,2} $", re.IGNORECASE)


def classify_kind(evidence: Evidence, body: str) -> Kind:
    """`body` still has its template, whose headings often give the kind away."""
    body = COMMENT.sub("", shorten(body, 8000))
    scores = {
        kind: sum(
            _TITLE_WEIGHT * bool(cue.search(evidence.title)) + bool(cue.search(body))
            for cue in cues
        )
        for kind, cues in _KIND_CUES.items()
    }
    scores["bug"] += bool(evidence.frames)
    return max(scores, key=lambda kind: scores[kind])


def classify_severity(evidence: Evidence, kind: Kind) -> tuple[Severity, str]:
    """Return the severity and the words of the issue that it rests on."""
    if kind != "bug":
        return "LOW", f"It is a {'feature request' if kind == 'feature' else kind}, not a fault."
    for severity, meaning, pattern in _SEVERITY_CUES:
        if stated := _stated(pattern, evidence.prose):
            reason = f'The issue states {meaning} ("{stated}")'
            if severity == "HIGH" and _stated(_WORKAROUND, evidence.prose):
                return "MEDIUM", f"{reason}, and mentions a workaround."
            return severity, f"{reason}."
    return "MEDIUM", "The issue states no data loss, security risk, crash or regression."


def _stated(pattern: str, text: str) -> str | None:
    for match in re.finditer(pattern, text, re.IGNORECASE):
        if not _DENIED.search(text[max(match.start() - 40, 0) : match.start()]):
            return match[0]
    return None
