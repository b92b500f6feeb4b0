import pytest
from hypothesis import given
from hypothesis import strategies as st

from jobs.search.causes import without_ids
from jobs.search.words import excerpt, normalise, query_words, words_of


def finds(query, text):
    wanted = query_words(query)
    return bool(wanted) and wanted <= words_of(normalise(text))


def marked(text, query):
    return "".join(f"[{part}]" if hit else part for part, hit in excerpt(normalise(text), query))


@pytest.mark.parametrize(
    ("query", "text", "shown"),
    [
        ("the KETTLE refund", "Two kettles, refunded.", "Two [kettles], [refunded]."),
        ("ship delivery", "shipping deliveries", "[shipping] [deliveries]"),
        ("notes caring", "a note on care", "a [note] on [care]"),
        ("cancellation", "it was cancelled", "it was [cancelled]"),
        ("Ada's kettle", "a kettle for Ada", "a [kettle] for [Ada]"),
        ("kettle", "the \u02bckettle\u02bc", "the '[kettle]'"),
        ('"the"', "over the top", "over [the] top"),
        ("cafe strasse", "Café Straße", "[Café] [Straße]"),
        ("istanbul", "İSTANBUL", "[İSTANBUL]"),
        ("ЧАЙНИК", "мой чайник сломан", "мой [чайник] сломан"),
        ("退款", "款式不对想要退款了", "款式不对想要[退款]了"),
        ("ケトル", "このｹﾄﾙを返品", "この[ケトル]を返品"),
        ("환불", "환불을 원해요", "[환불]을 원해요"),
        ("คืนเงิน", "ขอคืนเงินครับ", "ขอ[คืนเงิน]ครับ"),
        ("केतली", "मेरी केतली टूटी", "मेरी [केतली] टूटी"),
        ("مرحبا", "مَرْحَبًا بك", "[مَرْحَبًا] بك"),
        ("ada@example.com", "Write to <Ada@Example.com>.", "Write to <[Ada@Example.com]>."),
        ("#A-1042", "a note on order A-1042", "a note on order [A-1042]"),
        ("88213", "order ORD88213", "order ORD[88213]"),
        ("ord-88213", "order ORD88213", "order [ORD88213]"),
        ("ORD1042", "注文ORD1042の返金", "注文[ORD1042]の返金"),
        ("1042", "주문 A1042를", "주문 A[1042]를"),
        ("ORD1042", "see ORD1042_final", "see [ORD1042]_final"),
        ("-kettle | (tea):* !'", "kettle for tea", "[kettle] for [tea]"),
        ("🔥", "it is on 🔥", "it is on [🔥]"),
    ],
)
def test_words_are_found_and_marked(query, text, shown):
    assert finds(query, text)
    assert marked(text, query) == shown


@pytest.mark.parametrize(
    ("query", "text"),
    [
        ("ada@example.com", "ada@other.com and bob@example.com"),
        ("A-1042", "A-1043 and B-1042"),
        ("退款", "退回这款"),
        ("केतली", "कतल"),
        ("kettle OR toaster", "kettle"),
        ("104", "1042"),
        ("notes", "not"),
        ("theme", "them"),
        ("care", "car"),
        ("news", "new"),
        ("plane", "plan"),
        ("adding", "ad"),
        ("INS form", "a form"),
    ],
)
def test_near_misses_are_not_found(query, text):
    assert not finds(query, text)


QUOTES = (
    "\"'`\u00b4\u02bb\u02bc\u02dd\u02ee\u2018\u2019\u201c\u201d\u201e\u00ab\u00bb\u2039\u2033"
    "\u275d\u275e\u300c\u300d\uff02"
)
PUNCTUATION = st.text(QUOTES + "()[]<>*_,.;:!?¿…-", max_size=3)


@pytest.mark.parametrize("quote", QUOTES)
def test_quotes_around_a_query_change_nothing(quote):
    assert query_words(f"{quote}the kettle refund{quote}") == query_words("kettle refund")


@given(
    st.lists(
        st.tuples(
            PUNCTUATION,
            st.sampled_from(["The", "for", "a", "kettles", "A-1042", "ada@example.com", "退款"]),
            PUNCTUATION,
        )
    )
)
def test_punctuation_around_any_word_changes_nothing(pieces):
    typed = " ".join(map("".join, pieces))

    assert query_words(typed) == query_words(" ".join(word for _, word, _ in pieces))


def test_an_excerpt_shows_where_the_words_stand_together():
    text = f"A kettle. {'Some filler. ' * 50}The kettle refund is due. {'More. ' * 50}"

    shown = marked(text, "kettle refund")

    assert "[kettle] [refund]" in shown
    assert (shown[0], shown[-1], len(shown) < 200) == ("…", "…", True)


@given(st.text(), st.integers(0, 20))
def test_any_piece_between_spaces_finds_its_text(text, index):
    text = normalise(text)
    pieces = text.split() or [""]
    query = pieces[index % len(pieces)]

    assert words_of(query) <= words_of(text)
    assert "".join(part for part, _ in excerpt(text, query)).strip("…") in text


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Order 12 not found", "Order 99871 not found"),
        ("retry in 1.5s", "retry in 20s"),
        ("job 0b0e7c2e-aaaa-4bbb-8ccc-123456789abc", "job ffffffff-1111-4222-8333-abcdefabcdef"),
        ("no user ada@example.com", "no user bob.b@other.org"),
        ("GET https://shop.test/a/b?x=y gave up", "GET https://shop.test/c gave up"),
        ("call_AbCdEfGhIjKlMnOp failed", "call_9zYx8wVu7tSr6qPo failed"),
        ("at 2026-01-02T10:00:00Z ORD-1", "at 2026-11-22T23:59:01Z ORD-77"),
    ],
)
def test_messages_that_differ_in_ids_and_numbers_are_one_cause(one, other):
    assert without_ids(one) == without_ids(other)
    assert without_ids(one) != without_ids(f"{other} again")
