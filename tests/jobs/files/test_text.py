import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jobs.errors import InvalidInput
from jobs.files.text import decode_file, decode_source, read_text

POLISH = "Where?\nGdańsk, Łódź\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("named", ["", "cp1250"])
def test_a_byte_order_mark_names_the_encoding(encoding, line_end, named):
    data = ("\ufeff" + POLISH.replace("\n", line_end)).encode(encoding)
    assert decode_file(data, name="f", encoding=named) == decode_source(data) == POLISH


@pytest.mark.parametrize(
    ("encoding", "line"), [("cp1250", 2), ("iso8859_2", 2), ("utf-16-le", 1), ("utf-32-be", 1)]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_other_encoding_is_refused_by_line_until_it_is_named(encoding, line, line_end):
    data = POLISH.replace("\n", line_end).encode(encoding)

    with pytest.raises(InvalidInput, match=f"f, line {line}: this is not UTF-8.* --encoding"):
        decode_file(data, name="f", encoding="")
    assert decode_file(data, name="f", encoding=encoding) == POLISH


@pytest.mark.parametrize(
    ("data", "encoding", "cause"),
    [
        (POLISH.encode("cp1250"), None, r"line 2: .* Save the file as UTF-8\.$"),
        (POLISH.encode("utf-16")[:-1], "", r"line 2: this is not UTF-16 text\. [^,]*$"),
        (POLISH.encode("cp1250"), "ascii", "line 2: this is not ascii text"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x00\x00", "cp1250", "this is not cp1250 text"),
        (b"a", "polish", '"polish" is not an encoding'),
        (b"a", "hex", '"hex" is not an encoding'),
    ],
)
def test_a_refusal_gives_advice_that_can_be_followed(data, encoding, cause):
    with pytest.raises(InvalidInput, match=cause):
        decode_file(data, name="f", encoding=encoding)


@settings(derandomize=True)
@given(st.binary(max_size=200), st.sampled_from(["", "cp1250", "utf-16", "shift_jis", "idna"]))
def test_any_bytes_give_storable_text_or_a_refusal(data, encoding):
    assert b"\x00" not in (decode_source(data) or "").encode()
    try:
        assert b"\x00" not in decode_file(data, name="f", encoding=encoding).encode()
    except InvalidInput as error:
        assert error.message.startswith(("f, line ", f'"{encoding}"'))


def test_a_long_text_may_hold_a_stray_nul_and_other_control_characters():
    rows = "title,body\n" * 100
    data = f"{rows}Build,make\x00\n{rows}Hang,pressed \x03\n".encode()

    assert decode_file(data, name="f") == decode_source(data) == data.decode().replace("\x00", "")


def test_source_code_is_never_refused_for_a_stray_byte():
    assert decode_source(b"# Gda\xf1sk\nx = 1\x00\n") == "# Gda\ufffdsk\nx = 1\n"


def test_a_missing_file_and_one_past_the_limit_are_refused_by_name(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(InvalidInput, match=r"huge\.csv is larger than 256 MB"):
        read_text(tmp_path / "huge.csv")
    with pytest.raises(InvalidInput, match=r"gone\.md: No such file"):
        read_text(tmp_path / "gone.md")
