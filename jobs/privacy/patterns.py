"""What personal data and credentials look like in text.

Each pattern takes linear time: a repeat is bounded, or always ends in a match, or is possessive
and can start only at the beginning of its run.
"""

import re
from collections.abc import Callable

EMAIL = "[email]"
PHONE = "[phone]"
SSN = "[ssn]"
SECRET = "[secret]"

SECRET_WORD = r"""(?:
    pass(?:word|wd|phrase) | secret | (?<!first_)(?<!per_)token | credentials? | authorization
    | cookie | (?:api|access|secret|private|routing|signing|encryption|account)[_ -]?key
)"""
PHONE_WORD = r"(?:(?:tele)?phone|mobile|tel|fax)(?:[_ -]?(?:number|no))?"
SSN_WORD = r"(?:ssn|social[_ -]?security(?:[_ -]?(?:number|no))?)"

# Text is often a repr or a URL, where "\n" or "%20" stands before a word.
_ESCAPE = r"(?<=\\[nrt])|(?<=%[0-9A-F]{2})"
_NUMBER_START = rf"(?=[\d(+])(?:(?<![A-Za-z0-9_+-])(?<!\d\.)|{_ESCAPE})"
_NUMBER_END = r"(?![A-Za-z0-9_]|[-.:]\d)"

_PRIVATE_KEY = r"""(?s)
    -----BEGIN[A-Z ]{1,30}PRIVATE\ KEY .*? (?:-----END[A-Z ]{1,50}-----|\Z)
"""
# People paste a password as it is, with any "/" or "@" in it. Only a port tells a path from that.
URL_PASSWORD = r"""
    (?<=://) (?!git@) [^\s:/?\#"'\[]{0,256}+ : (?P<password>
        [^\s/?\#"']{1,2048}
        | (?!\d{1,5}[/?\#]) (?:(?!://)[^\s@"']){1,2048}+ (?:@[^\s/?\#"']{0,256})?
    ) (?=@)
"""
_WEBHOOK_PATH = r"""
    (?P<keep>
        hooks\.slack\.com/[a-z]{1,20}/ | discord(?:app)?\.com/api/webhooks/
        | api\.telegram\.org/bot\d{1,20}:
    ) [\w/-]{16,}
"""
_SIGNED_URL = r"""(?ai)
    (?P<keep>[?&](?:key|sig|(?:x-amz-|x-goog-)?signature)=) [\w%+/=.~-]{16,}
"""
_KNOWN_TOKEN = rf"""(?a)
    (?=[a-zAS]) (?:(?<![A-Za-z0-9])|{_ESCAPE}) (?:
        (?:sk|xai|tvly|pplx|nvapi|glpat|pypi|xapp|xox[a-z])-(?=[\w-]{{0,40}}[0-9A-Z])[\w-]{{16,}}
        | (?:aops|gh[pousr]|hf|npm|gsk|r8|fw|ls_|[sr]k_(?:live|test))_[A-Za-z0-9]{{20,}}
        | (?:github_pat|pcsk|lsv2_[a-z]{{2}})_\w{{16,}}
        | whsec_[\w+/=]{{16,}}
        | (?:AKIA|ASIA)[A-Z0-9]{{16}}\b
        | (?:AIza|ya29\.)[\w-]{{30,}}
        | SG\.[\w-]{{16,32}}\.[\w-]{{16,}}
        | (?<![_-])eyJ[\w-]{{8,}}+\.[\w-]{{8,}}+\.[\w-]*
    )
"""
_AUTHORIZATION = r"""(?ai)
    (?P<keep>
        authorization[\\"']{0,3}\ ?[:=]\ ?[\\"']{0,3}(?:bearer|basic|token)\ {1,4}
        | bearer\ (?=[\w.~+/-]{16})(?=[a-z_.~+/-]{0,64}\d)
    ) [\w.~+/=-]{4,}
"""
_ASSIGNMENT = rf"""(?i)
    (?P<keep> {SECRET_WORD} (?:\\?["'])? (?P<sign>[ \t]{{0,8}}(?::=|=>|=|:)[ \t]{{0,8}}) )
    (?:
        (?P<open>b?(?P<quote>\\?["'])) (?:(?!(?P=quote))(?:\\.|.))++
        | (?P<bare>[^\s"'`\\,;&=:<>()\[\]{{}}][^\s"'`\\,;&<>()\[\]{{}}]*+)
    )
"""
# After a weak label, as in "Invalid API key ...", the value has to look random.
_LABELLED_TOKEN = r"""(?ai)
    (?P<keep>
        (?:key|token|secret|password|pwd|[_-]pa(?:ss|t)|session(?:_?id)?|[?&]appid)
        (?:\ (?:provided|given|is))? (?:[\\"' :=,]{1,8}(?:(?:b|SecretStr\()["'])?)
        | ://(?=[\w-]{20,256}@)
    ) (?P<value>[\w+/-]{20,}+={0,2})
"""
_RANDOM_RUN = re.compile(r"(?a)(?<![^\W_])(?=[A-Za-z]*+\d)(?=\d*+[A-Za-z])[^\W_]{16}")
_CODE = re.compile(
    rf"""(?ix) none|null|nil|undefined|true|false|str|string|bytes|int|bool|any|bearer|basic
    | [a-z_]+(?:\.[a-z_]+)+ | [a-z_]*{SECRET_WORD} | \$[a-z_]* | [*.|]+"""
)
_EMAIL = r"""
    (?<![\w.+%-]) (?P<keep>(?<=\\)[nrt])?+
    (?!git@) [\w.+%-]++ (?<=\w) @
    (?!\d{1,9}\.\d|\dx\.)  # package@1.2.3-rc.one, logo@2x.png
    (?:[\w-]{1,63}+\.){1,8} (?:[A-Za-z]{2,24}|[^\W\d_]{2,24})
"""
_SSN = rf"{_NUMBER_START} \d{{3}}(?P<gap>[- ])\d\d(?P=gap)\d{{4}} {_NUMBER_END}"
_PHONE = rf"""
    {_NUMBER_START} (?:
        (?!\+1[0-4][034][05]\b|\+\d{{1,15}}\.\d{{1,20}}+(?!\.\d))  # A time zone, a decimal.
        \+[1-9](?:[ .-]?\(\d{{1,4}}\)|[ .-]?\d){{7,14}}
        | (?:1[ .-])? (?:\(\d{{3}}\)[ -]?\d{{3}}[ .-]|\d{{3}}(?P<gap>[.-])\d{{3}}(?P=gap)) \d{{4}}
        | [2-9]\d\d\ [2-9]\d\d[ -]\d{{4}}
        | (?<!\d[-:]) 0[1-9]\d{{1,3}}[ -]\d{{3,4}}[ -]?\d{{3,4}}
        | 0[1-9](?:\ \d\d){{4}}
    ) {_NUMBER_END}
"""
_ANY_PHONE = r"(?!\d{4}-\d\d-\d\d)\+?\d(?:[ -]?\d){6,14}"


def _labelled(word: str, number: str) -> str:
    """A bare run of digits could be any id, so it counts only after a word that says what it is."""
    return rf"""(?i) (?P<keep>(?<![a-z]){word}(?:\ is)?[\\"' :=\#.]{{1,6}}) {number} (?!\d)"""


Replace = Callable[[re.Match[str]], str]


def _with(placeholder: str) -> Replace:
    return lambda match: (match.groupdict().get("keep") or "") + placeholder


def _assigned_secret(match: re.Match[str]) -> str:
    """Replace a literal, but not code (`token = get_token()`) or prose (`bad token: try again`)."""
    if match["open"]:
        return match["keep"] + match["open"] + SECRET
    value, following = match["bare"], match.string[match.end() : match.end() + 1]
    is_code = following in {"(", "["} or (len(value) < 100 and _CODE.fullmatch(value))
    is_literal = (
        match["sign"] == "="
        or following in {"", "\r", "\n"}
        or any(character.isdigit() for character in value)
    )
    return match["keep"] + SECRET if is_literal and not is_code else match[0]


def _random_secret(match: re.Match[str]) -> str:
    return match["keep"] + SECRET if _RANDOM_RUN.search(match["value"]) else match[0]


_DIGITS = "0 1 2 3 4 5 6 7 8 9"
_SECRET_CLUES = "passw passphrase secret token credential authorization cookie key"

Rule = tuple[re.Pattern[str], Replace, list[str]]


def _rule(pattern: str, replace: Replace, clues: str) -> Rule:
    """Text that holds none of the clues, in lower case, is not searched."""
    return re.compile(pattern, re.VERBOSE), replace, clues.split()


CREDENTIAL_RULES = [
    _rule(_PRIVATE_KEY, _with(SECRET), "-----begin"),
    _rule(URL_PASSWORD, _with(SECRET), "@"),
    _rule(_WEBHOOK_PATH, _with(SECRET), "hooks telegram"),
    _rule(_KNOWN_TOKEN, _with(SECRET), "- _ . akia asia aiza"),
    _rule(_AUTHORIZATION, _with(SECRET), "authorization bearer"),
    _rule(_SIGNED_URL, _with(SECRET), "key= sig= signature="),
    _rule(_ASSIGNMENT, _assigned_secret, _SECRET_CLUES),
    _rule(_LABELLED_TOKEN, _random_secret, "key token secret pass pwd _pat -pat session appid @"),
]
PERSONAL_DATA_RULES = [
    _rule(_EMAIL, _with(EMAIL), "@"),
    _rule(_SSN, _with(SSN), _DIGITS),
    _rule(_labelled(SSN_WORD, r"\d{9}"), _with(SSN), "ssn social"),
    _rule(_PHONE, _with(PHONE), _DIGITS),
    _rule(_labelled(PHONE_WORD, _ANY_PHONE), _with(PHONE), "phone mobile tel fax"),
]
