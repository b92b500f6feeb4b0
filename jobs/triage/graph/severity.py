"""Tell an issue's severity from what it states."""

import re

from jobs.triage.graph.evidence import Evidence
from jobs.triage.graph.state import Kind, Severity

# A word counts only in its sense: not "hangs off", "linear regression" or "crash reporter".
_A_THING = (
    r"(?![ -](?:report(?:er|ing)|handl|hook|detect(?:or|ion)|protect|prevent|filter|scan|recover"
    r"|course|test|suite|analysis|safe|free|check|button|mode\b))"
)
# What follows a verb is its object, as in "crashes test runners".
_A_VERB = r"(?<=crashe[sd])|(?<=hangs)|(?<=panics)"
_CRASH = "a crash or a hang"
_SEVERITY_CUES: list[tuple[Severity, str, str]] = [
    (
        "CRITICAL",
        "a security risk",
        r"security (hole|issue|flaw|risk|bug)|vulnerab\w+|\bCVE-\d+|\bXSS|remote code execution"
        r"|(sql|command|code) injection|privilege escalation|auth\w* bypass|path traversal",
    ),
    (
        "CRITICAL",
        "lost or corrupted data",
        r"data[ -](loss|corruption)|\b(los(es?|t|ing)|corrupt(s|ed|ing)?) (\w+ ){0,2}(data|records)"
        r"(?! (type|attribute|label))"
        r"|\b(data|records|rows) (is|are|was|were|gets?) ((?!not )\w+ )?(lost|corrupted|wiped)",
    ),
    (
        "HIGH",
        _CRASH,
        r"\bcrash(es|ed|ing)?|segfault\w*|segmentation fault|core dumped|\bdeadlock\w*"
        r"|(\bhangs|(\A|\b(an?|to|will|can|may) )hang|\b(is|are|was|keeps?) hanging)"
        r"(?! (off?|from|under|below|over|around|together|out|up|on ?to)\b)"
        r"|\bfreezes(?= (on|at|when|while|after|during|if|forever)\b|[.,!\n]|\Z)"
        r"|(?<!don't )\bpanic(s|ked|king)?|(infinite|endless) (loop|recursion)"
        r"|loops (forever|infinitely)|out of memory|memory leaks?|internal server error|\boutage",
    ),
    (
        "HIGH",
        "a regression",
        r"(?<!linear )(?<!logistic )(?<!ridge )(?<!isotonic )(?<!quantile )(?<!for )\bregression"
        r"(?! (model|coefficient|line\b|problem|task))"
        r"|(?<!is )(?<!be )(?<!are )used to work(?! (around|out|with))|(after|since) upgrading"
        r"|since updating|after updating (to|from)"
        r"|(worked( fine)?|not a problem) (before|until)"
        r"|(work(s|ed)( fine)?|not a problem) (before|until|in|with|on) (v|version )?\d+\.\d+",
    ),
    (
        "LOW",
        "a cosmetic fault",
        r"\btypos?|\bcosmetic|\bmisspel\w+|\bspelling|\bmisaligned(?! (pointer|address|access))",
    ),
]
# Code has the words above too, so in pasted text only what a dying program prints counts.
_CRASH_IN_OUTPUT = re.compile(
    r"Segmentation fault|core dumped|signal:? SIG(SEGV|ABRT|BUS)|^panic(?=: )"
    r"|(?<=' )panicked(?= at )|all goroutines are asleep|ERROR: AddressSanitizer",
    re.MULTILINE,
)
_WORKAROUND = r"(?<!is there a )(?<!any )(?<!need a )(?<!find a )\bwork[ -]?around"
_NOT_STATED = re.compile(
    r"(\bno|\bnot|n['’]t|\bwithout|\bnever|\bshould|\bexpect\w*|\bavoid\w*|\bprevent\w*"
    r"|\brather than|\binstead of|\bin case of)( (?!(and|but|then|so|just)\b)\w+){0,2} $",
    re.IGNORECASE,
)
_CODE_SPAN = re.compile(r"`[^`\s]+`")  # a name, such as `panic!`; a quoted message has spaces


def classify_severity(evidence: Evidence, kind: Kind) -> tuple[Severity, str]:
    """Return the severity and the words of the issue that it rests on."""
    if kind == "feature":
        return "LOW", "It reads as a feature request, not a fault."
    for severity, meaning, pattern in _SEVERITY_CUES:
        stated = _stated(pattern, evidence.prose)
        if not stated and meaning == _CRASH and (shown := _CRASH_IN_OUTPUT.search(evidence.text)):
            stated = shown[0]
        if stated:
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
    return "MEDIUM", "No words for data loss, a security risk, a crash or a regression were found."


def _stated(pattern: str, text: str) -> str | None:
    text = _CODE_SPAN.sub("``", text)
    for match in re.finditer(rf"(?:{pattern})\b(?:{_A_VERB}|{_A_THING})", text, re.IGNORECASE):
        if not _NOT_STATED.search(text[max(match.start() - 40, 0) : match.start()]):
            return match[0]
    return None
