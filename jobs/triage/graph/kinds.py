"""Tell a bug from a feature request or a question by its wording, in any project."""

import re

from jobs.triage.graph.evidence import COMMENT, Evidence, shorten
from jobs.triage.graph.state import Kind

_MOST_CHARACTERS = 6000

ASKS_FOR_WORK = (
    "add|allow|support|implement|provide|expose|enable|make|improve|use|show|remove|update"
    "|consider|introduce|replace|drop|extend|document|deprecate|create|let|offer|include|move"
    "|switch|upgrade|adopt|explore|rename|change|reduce|increase|simplify|accept|display|hide"
    "|refactor|migrate|port|unify|integrate|optimi[sz]e|speed up|disable|pass|warn|automatically"
)
# Each cue counts once: (its weight in the title, its weight in the prose, the pattern).
_CUES: dict[Kind, list[tuple[float, float, str]]] = {
    "bug": [
        (3, 0.5, r"\bbug\b"),
        (2, 1, r"\bregress|\bno longer\b|\bany ?more\b|used to work|\bflaky\b|\bintermittent"),
        (2, 1, r"\bcrash|\bseg\w* ?fault|\bhangs?\b(?! off)|\bfreez|\bpanic|\bleak|\bdeadlock"
               r"|\brace\b"),
        (2, 1, r"\boverflow|\bassert|out.of.bounds|\bcorrupt|sanitizer|\babort|\bvulnerab"),
        (1.5, 0.5, r"\bfail(s|ed|ing|ures?)?\b|\bbroken?\b|\bbreaks\b|\bthrows\b|\braises\b"),
        (2, 1, r"\bincorrect|\bwrong|\bunexpected|\binconsistent|\bspurious|\bmismatch|\btypo"),
        (1, 0.5, r"errors?\b|exception\b|\bwarnings?\b|\binvalid\b|\bmissing\b|\bignore[sd]\b"),
        (1, 0, r"n['’]?t\b(?<=n't|n’t)|\b(not|cannot|unable|doesnt|cant)\b"),
        (0.5, 0, r"\b(when|after|if|twice|still)\b"),
        (0, 0.5, r"\bshould (not )?(give|return|raise|produce|work|remain|be the same)\b"),
        (0, 0.5, r"\b(instead|however|but) (it|the|i get)\b|\bexpected\b|\breproduc|\brepro\b"),
    ],
    "feature": [
        (4, 1.5, r"\bfeat\b|\bfeature[ -](request|idea)|\benhancement\b|\bproposal\b|\brfc\b"),
        (2, 0.5, r"\bfeature\b|\bsuggest|\bidea\b|\A\W*request\b|\bwish|\bimprovement"),
        (2, 2, r"(would|could|might|will|'d) be (\w+ ){0,2}(nice|great|good|useful|helpful|cool"
               r"|better|convenient|awesome|handy|beneficial|easier|ideal)|nice to have"),
        (2, 1.5, r"\b(i|we)(['’]d| would) (really )?(like|love)(?! to (know|ask))"
                 r"|\bplease (add|support|consider|allow|provide|make)|\bi (propose|suggest)"),
        (3, 0, rf"\A\W*([\w/ .-]{{1,25}}[:\]] *)?({ASKS_FOR_WORK})\b"),
        (2, 1, r"\b(support for|ability to|option (to|for)|setting to|a way to|\w support\Z)"),
        (1, 1, r"\bshould (be able|be possible|have|support|allow|provide|offer)\b"),
        (1, 1, r"\bwe (should|could|can|need|want|might)\b|\b(can|could) we\b|\blet['’]?s\b"),
        (1, 1, r"\buse[ -]cases?\b|\bmotivation\b|\bwould (allow|help|make|let|enable)\b"),
        (1, 1, r"\b(currently|right now|at the moment|today),? |\bthere('s| is) no (\w+ )?way"),
    ],
    "question": [
        (4, 1.5, r"(?<!in )\bquestions?\b|\[(support|help)\]"),
        (4, 1.5, r"\bhow (do|can|to|should|does|would|could)\b"),
        (3, 0, r"[?？]\s*\Z|\A\W*(why|what|where|which|how|is|can|does|should)\b(?!['’])"),
        (3, 1.5, r"\b(any|some) ?(one|body) (know|help|tell|explain|have|has)|help me|\bpl[sz]\b"
                 r"|\b(please|any|need|some|your) (help|advi[cs]e|guid)|\bkindly\b"),
        (2, 1.5, r"am i (doing|missing)|what (am i|should i|can i)|\bis there (a|any|some)"
                 r"|any (ideas?|suggestions?|solutions?)|\bi('m| am) (missing|new)|\bwondering"),
        (1, 1, r"\bi('m| am| was| have been|m) (trying|using|getting|facing|working|unable)"
               r"|\bi (want|tried|try|need|followed|installed|have tried|can['’]?t|cannot)\b"),
        (0, 1, r"^(hi|hello|hey|dear)\b|\bthanks?\b"),
        (1, 1, r"\b(i|my|why|what)\b[^.?\n]{0,200}[?？]"),
        (1, 0.5, r"\bmy\b"),
        (1, 0.5, r"\binstall|\b(issue|problem)s? (with|in|while)\b"),
    ],
}  # fmt: skip
# A template's own words say which form the reporter chose.
_FORMS: dict[Kind, tuple[float, str]] = {
    "bug": (1, r"(actual|current|observed) (behaviou?r|result|output)|to reproduce|repro steps"),
    "feature": (2, r"describe the (feature|solution)|is your feature|alternatives"),
    "question": (2, r"^\W*(your )?question\W*$"),
}
_BUG_HEADING = r"^\W*(describe (the|your) bug|bug (description|report|summary))\W*$"
_FORM_WEIGHT = 4
_DECLARED = re.compile(
    r"(?:^\W*(?:issue )?(?:type|kind|category)\W+(?:b>)?|^[-*] \[x\] *|\?\W*\n\W*(?=[^\n]{0,20}$))"
    r"(?:(?P<bug>bug)|(?P<feature>feature|enhancement)|(?P<question>question|support))\b",
    re.IGNORECASE | re.MULTILINE,
)
_DECLARED_WEIGHTS: dict[Kind, float] = {"bug": 1, "feature": 4, "question": 4}


def wording_scores(evidence: Evidence, body: str) -> dict[Kind, float]:
    """Score each kind. `body` still has its template, which often gives the kind away."""
    body = COMMENT.sub("", shorten(body, _MOST_CHARACTERS))
    prose = shorten(evidence.prose.removeprefix(evidence.title), _MOST_CHARACTERS)
    declared = _DECLARED.search(body)
    scores: dict[Kind, float] = {}
    for kind, cues in _CUES.items():
        scores[kind] = sum(
            in_title * _has(cue, evidence.title) + (in_prose and in_prose * _has(cue, prose))
            for in_title, in_prose, cue in cues
        )
        weight, form = _FORMS[kind]
        scores[kind] += weight * _has(form, body)
        if declared and declared[kind]:
            scores[kind] += _DECLARED_WEIGHTS[kind]
    scores["bug"] += bool(evidence.frames)
    if filled_in := evidence.form or ("bug" if _has(_BUG_HEADING, body) else None):
        scores[filled_in] += _FORM_WEIGHT
    return scores


def classify_kind(evidence: Evidence, body: str) -> Kind:
    """Bug comes first, and so wins a tie."""
    scores = wording_scores(evidence, body)
    return max(scores, key=lambda kind: scores[kind])


def _has(pattern: str, text: str) -> bool:
    return bool(re.search(pattern, text, re.IGNORECASE | re.MULTILINE))
