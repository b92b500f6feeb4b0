"""An issue names a locale by its language, and the file goes by that language's code."""

import re

from jobs.triage.graph.codebase import Codebase, Role
from jobs.triage.graph.evidence import Evidence
from jobs.triage.graph.paths import role_at
from jobs.triage.graph.ranking.suspects import Clue, Suspects

# ISO 639-1. English is left out, as issues mention it for other reasons.
_CODES = dict(
    pair.split(":")
    for pair in """afrikaans:af albanian:sq arabic:ar armenian:hy azerbaijani:az basque:eu
    belarusian:be bengali:bn bosnian:bs bulgarian:bg catalan:ca chinese:zh croatian:hr czech:cs
    danish:da dutch:nl esperanto:eo estonian:et finnish:fi french:fr galician:gl georgian:ka
    german:de greek:el hebrew:he hindi:hi hungarian:hu icelandic:is indonesian:id irish:ga
    italian:it japanese:ja kazakh:kk khmer:km korean:ko kurdish:ku latvian:lv lithuanian:lt
    macedonian:mk malay:ms marathi:mr mongolian:mn nepali:ne norwegian:nb persian:fa polish:pl
    portuguese:pt romanian:ro russian:ru serbian:sr slovak:sk slovenian:sl spanish:es swahili:sw
    swedish:sv tamil:ta telugu:te thai:th turkish:tr ukrainian:uk urdu:ur uzbek:uz vietnamese:vi
    welsh:cy""".split()  # noqa: SIM905
)
_LOCALE_FILE = re.compile(
    r"(?:^|/)(?:locales?|i18n|l10n|langs?|translations?)/([a-z]{2})([-_]\w+)?[./]"
)
_TO_POLISH = re.compile(r"\bpolish\b(?! (locale|language|translation))|\bPolish (the|up|an?)\b")
# Twice a named path: a locale that lacks what the issue asks for has none of its words either.
_STRENGTH, _REGIONAL_STRENGTH = 2, 1


def match_locales(evidence: Evidence, code: Codebase, suspects: Suspects) -> None:
    words = re.findall(r"[a-z]+", _TO_POLISH.sub("", evidence.title).lower())
    languages = {_CODES[word]: word.title() for word in words if word in _CODES}
    for path in code.files_under("") if languages else ():
        found = _LOCALE_FILE.search(path)
        if found and found[1] in languages and role_at(path, code) == Role.SOURCE:
            clue = Clue("path", f"a locale for {languages[found[1]]}, which the title names")
            suspects[path].add(_REGIONAL_STRENGTH if found[2] else _STRENGTH, clue)
