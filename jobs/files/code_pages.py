"""Guesses the code page of text that is not Unicode, from as little as one word.

Each reading has a cost: how surprising its letters are in the best-fitting language, in nats.
General detectors need whole sentences, and a dataset may hold a few words among much ASCII.
"""

import math
import re
import unicodedata
from collections import Counter
from itertools import islice, pairwise
from typing import NamedTuple


class Language(NamedTuple):
    code_pages: str
    # Its letters beyond ASCII, the most frequent first.
    letters: str
    # For a script of thousands: the code page and the range in which it keeps the everyday ones.
    everyday: tuple[str, bytes, bytes] | None = None


_WESTERN, _CENTRAL = "cp1252 mac_roman cp850", "cp1250 iso8859_2"
_LANGUAGES = (
    Language(_WESTERN, "éèàêçôîùâûëïœ"),
    Language(_WESTERN, "üäöß"),
    Language(_WESTERN, "óáíéñú¿¡üº"),
    Language(_WESTERN, "ãçáéíóõêúàâôºª"),
    Language(_WESTERN, "èàùòéìóíç"),
    Language(_WESTERN, "äåöøæé"),
    Language("cp1252", "íáðéóúþæöý"),
    Language(_CENTRAL, "łęąóżśćńź"),
    Language(_CENTRAL, "íáéěřýžčšůúňťďó"),
    Language(_CENTRAL, "áíýčžéúšťľôóňďä"),
    Language(_CENTRAL, "čšžćđ"),
    Language(_CENTRAL, "áéóöőíüúű"),
    Language(_CENTRAL, "ăţşîâ"),
    Language("cp1254", "ıüşçğöİâ"),
    Language("cp1257", "āšēīėųžąūįčęņļķģ"),
    Language("cp1251 koi8_r cp866", "оеаинтсрвлкмдпуяыьгзбчйхжшюцщэфъё"),
    Language("cp1251 koi8_u", "оаниівтерскдлумпязьбгчйхцжюшєїщфґ"),
    Language("cp1251", "аиоентрсвкдјлпумзгбчъцшжњхфћљђџ"),
    Language("cp1253", "αοτειντρσπκμυηλςίόάέδγήωχύθφώβξζψϊ"),
    Language("cp1255", "יוהלתמראבשנדעקםחפסכןצגטזךףץ"),
    Language("cp1256", "اليمونرتبةدعسفهكقأحجصطشخإىضزذثغئءظآؤ"),
    Language("cp874", "านร่อกเง้มยัวลดีทิสตะปบคหแพขจไใชุ็ืูโำ์ถผึซณธศญษภฟ"),
    Language(
        "gb18030",
        "的是不一了在有人我这中大为个上你们到说国和地也子时道出要于就下得可年生自会那后能对着事其里"
        "所去行过家用发天如然作方成者多日都小么经文体机当使点从业本把性好应开它合还因由些前外问题请"
        "什吗哪首错误数据无法件名户订单退款密码登录试测答案京北",
        ("gb2312", b"\xb0\xa1", b"\xd7\xf9"),
    ),
    Language(
        "cp950",
        "的是不一了在有人我這中大為個上你們到說國和地也子時道出要於就下得可年生自會那後能對著事其裡"
        "所去行過家用發天如然作方成者多日都小麼經文體機當使點從業本把性好應開它合還因由些前外問題請",
        ("big5", b"\xa4\x40", b"\xc6\x7e"),
    ),
    Language(
        "cp932 euc_jp",
        "のーすいまをはにでしンたてがなとるんかれスっせらりトルこもくあさきうイッラリクだつ",
        ("euc_jp", b"\xa4\xa1", b"\xcf\xd3"),
    ),
    Language(
        "cp949",
        "이다는에을의니가하지를로사기습수한고서자은리시스용어일합정인도대나있요해없그트보아"
        "으입부전제상문주성할적과세오만라드화소장일비내원여데구경면선들게무마까터개력치위동"
        "작계중않설명신유음름간된메생공류실모번호확연결변미조파목록추안녕울국",
        ("euc_kr", b"\xb0\xa1", b"\xc8\xfe"),
    ),
)
_PUNCTUATION = set("’‘“”„–—…€£¥¢°«»©®™§·•±×÷²³µ¼½¾№،؟\xa0\xb4，。、？！：；（）「」《》\u3000")
# No byte below "@" is part of a character of two bytes.
_WORD = re.compile(rb"(?<![@-\xff])[@-\x7f]*+[\x80-\xff][@-\xff]*")
_LONE_LETTER = re.compile(r"\b[\xc0-\u024f]\b")
_MOST_BYTES = 4096
_ASCII, _SIGN, _EVERYDAY, _UNLIKELY, _INVALID = 3.0, 4.0, 8.5, 14.0, 25.0


def guess_code_page(data: bytes) -> str:
    words = dict.fromkeys(found[0] for found in islice(_WORD.finditer(data), _MOST_BYTES))
    sample = b" ".join(words)[:_MOST_BYTES]
    costs = []
    for language in _LANGUAGES:
        for order, name in enumerate(language.code_pages.split()):
            text = sample.decode(name, "replace")
            # Where readings are about as likely, the commoner code page wins.
            is_usual = language.code_pages == _WESTERN and name == "cp1252"
            rarity = 0 if is_usual else 2 + order
            costs.append((rarity + _cost(text, language), name))
    return min(costs)[1]


def _cost(text: str, language: Language) -> float:
    letters = sum(n * _letter_cost(each, language) for each, n in Counter(text).items())
    pairs = Counter(pairwise(text)).items()
    # A vowel may be a word, as the Italian "è" is. A consonant hardly.
    lone = sum(not _is_vowel(each) for each in _LONE_LETTER.findall(text))
    return letters + 4 * lone + sum(n * _pair_cost(*pair, language) for pair, n in pairs)


def _letter_cost(character: str, language: Language) -> float:
    if character.isascii():
        return _ASCII
    if character in _PUNCTUATION:
        return _EVERYDAY if language.everyday else _SIGN
    letters = language.letters
    if (rank := max(letters.find(character), letters.find(character.lower()))) >= 0:
        if language.everyday:
            return math.log(4 * (rank + 10))
        return math.log((rank + 3) * math.log(1 + len(letters) / 2.5)) + character.isupper()
    if language.everyday:
        code_page, first, last = language.everyday
        code = character.encode(code_page, "ignore")
        if first <= code <= last and len(code) == 2:
            return _EVERYDAY - 2 * ("ぁ" <= character <= "ヶ")
        return _INVALID if character == "\ufffd" else _UNLIKELY + _ASCII
    if character == "\ufffd" or unicodedata.category(character)[0] == "C":
        return _INVALID
    # A name from another language is likelier than a stray symbol.
    return _EVERYDAY if _is_latin(character) and _is_latin(letters[0]) else _UNLIKELY


def _pair_cost(left: str, right: str, language: Language) -> float:
    if (left + right).isascii():
        return 0
    if not (_is_letter(left) and _is_letter(right)):
        # These signs do not stand on that side of a word.
        return 4 * (
            (_is_letter(left) and right in "¿¡„£¥¢©§±÷¼¾")
            or (left in "€£¥¢©®™§±÷³¼½¾…”" and _is_letter(right))
        )
    cost = 7 * (left.islower() and right.isupper())
    if _is_latin(left) != _is_latin(right):
        return cost + (3 if language.everyday else 6)
    if not _is_latin(left):
        return cost
    # Accented letters stand among plain ones, and vowels alternate with consonants.
    is_run = not left.isascii() and not right.isascii()
    return cost + 1.5 * is_run + 1.5 * (_is_vowel(left) == _is_vowel(right))


def _is_letter(character: str) -> bool:
    return unicodedata.category(character)[0] in "LM"


def _is_latin(character: str) -> bool:
    return character.isalpha() and character < "\u0250"


def _is_vowel(letter: str) -> bool:
    return unicodedata.normalize("NFD", letter.lower())[0] in "aeiouyæøœı"
