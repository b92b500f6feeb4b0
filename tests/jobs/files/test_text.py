import pytest
from hypothesis import given
from hypothesis import strategies as st

from jobs.errors import InvalidInput
from jobs.files.text import decode_text, read_text

WESTERN = "Le café plante à l'étape 2\nGröße stimmt nicht\n"


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"],
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_is_the_same_however_it_was_saved(encoding, line_end):
    assert decode_text(WESTERN.replace("\n", line_end).encode(encoding)) == WESTERN


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Корзина падает, когда в ней нет ни одного товара. Помогите, пожалуйста.", "cp1251"),
        ("カートが空のときにページがクラッシュします。確認をお願いします。", "shift_jis"),
    ],
)
def test_other_scripts_are_read_from_their_code_pages(text, encoding):
    assert decode_text(text.encode(encoding)) == text


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        ("Столица Перу", "cp1251"),
        ("秘鲁的首都是哪里", "gbk"),
        ("페루의 수도", "cp949"),
        ("ソースコード", "cp932"),
        ("登录失败", "gbk"),
        ("秘魯的首都", "big5"),
        ("Столица Перу", "koi8_r"),
        ("Ошибка входа", "cp866"),
        ("Błąd płatności", "cp1250"),
        ("Hlavní město Řecka", "cp1250"),
        ("Başkenti neresi? Şehrin adı", "cp1254"),
        ("Πρωτεύουσα", "cp1253"),
        ("עיר הבירה", "cp1255"),
        ("¿Qué año?", "cp1252"),
        ("Fichier « a » absent", "cp1252"),
        ("It’s 5 € – “cheap”", "cp1252"),
        *((sign, "cp1252") for sign in ("£5 or ¥500", "¥500", "5¢", "2 m³", "¼ cup", "¾", "6 ÷ 2")),
        ("It\xb4s here", "cp1252"),
        ("On był tam", "cp1250"),
        ("Größe ändern", "cp850"),
    ],
)
def test_a_few_words_among_ascii_are_read_from_their_code_page(words, encoding):
    text = f'{{"messages": [{{"role": "user", "content": "{words}"}}], "expected": "Lima"}}'
    assert decode_text(text.encode(encoding)) == text


def test_one_stray_byte_does_not_garble_utf8():
    assert decode_text(WESTERN.encode() + b"\xc3").startswith(WESTERN)


@given(st.binary(max_size=200))
def test_any_bytes_give_storable_text_or_none(data):
    text = decode_text(data)
    assert text is None or b"\x00" not in text.encode()


def test_missing_and_binary_files_are_refused_by_name(tmp_path):
    (tmp_path / "logo.png").write_bytes(b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x00\x00")
    with pytest.raises(InvalidInput, match=r"logo\.png is not a text file"):
        read_text(tmp_path / "logo.png")
    with pytest.raises(InvalidInput, match=r"gone\.md: No such file"):
        read_text(tmp_path / "gone.md")


def test_a_stray_nul_is_dropped():
    assert decode_text(f"\x00{WESTERN}".encode()) == WESTERN


def test_a_bad_byte_is_named_by_line(tmp_path, caplog):
    (tmp_path / "cut.txt").write_bytes("Café\n\nshut ".encode() + b"\xff")
    assert read_text(tmp_path / "cut.txt") == "Café\n\nshut \ufffd"
    assert "cut.txt, line 3: a byte that is not utf-8" in caplog.text


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(InvalidInput, match="larger than 256 MB"):
        read_text(tmp_path / "huge.csv")


def test_a_guessed_code_page_is_named_in_a_warning(tmp_path, caplog):
    (tmp_path / "old.txt").write_text(WESTERN, encoding="cp1252")
    assert read_text(tmp_path / "old.txt") == WESTERN
    assert 'read as cp1252, a guess. If "café" is wrong' in caplog.text
