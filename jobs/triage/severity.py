"""Tell an issue's severity from what it states."""

import re

from jobs.triage.evidence import Evidence
from jobs.triage.state import Kind, Severity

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
        r"\bregression\b|used to work|(after|since) (upgrading|updating)"
        r"|(work(s|ed)( fine)?|not a problem) (before|until|(in|with|on) (v|version )?\d+\.\d+)",
    ),
    (
        "LOW",
        "a cosmetic fault",
        r"\btypos?\b|\bcosmetic\b|\bmisspel\w+|\bspelling\b|\bmisaligned\b",
    ),
]
_WORKAROUND = r"\bwork[ -]?around\b"
_DENIED = re.compile(r"(\bno|\bnot|n't|\bwithout|\bnever)( \w+){0,2} $", re.IGNORECASE)


def classify_severity(evidence: Evidence, kind: Kind) -> tuple[Severity, str]:
    """Return the severity and the words of the issue that it rests on."""
    if kind == "feature":
        return "LOW", "It reads as a feature request, not a fault."
    for severity, meaning, pattern in _SEVERITY_CUES:
        if stated := _stated(pattern, evidence.prose):
            reason = f'The issue states {meaning} ("{stated}")'
            # Reporters often put a fault as a question, and a grave one must not be buried.
            if severity == "HIGH" and kind == "question":
                return "MEDIUM", f"{reason}, though it reads as a question."
            if severity == "HIGH" and _stated(_WORKAROUND, evidence.prose):
                return "MEDIUM", f"{reason}, and mentions a workaround."
            return severity, f"{reason}."
    if kind == "question":
        return "LOW", "It reads as a question, not a fault."
    if evidence.frames:
        return "MEDIUM", "The issue shows a stack trace, and no data loss, security risk or outage."
    return "MEDIUM", "The issue states no data loss, security risk, crash or regression."


def _stated(pattern: str, text: str) -> str | None:
    for match in re.finditer(pattern, text, re.IGNORECASE):
        if not _DENIED.search(text[max(match.start() - 40, 0) : match.start()]):
            return match[0]
    return None
