import io
import string

import pytest
from django.core.exceptions import ImproperlyConfigured
from dotenv import dotenv_values
from hypothesis import given
from hypothesis import strategies as st

from jobs.files.env import MAX_FILE_BYTES, read_env_file


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("settings") / ".env"

    def read(content, encoding="utf-8"):
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return read_env_file(path)

    return read


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("KEY=abc #2 key", "abc"),
        ("GITHUB_WEBHOOK_SECRET='a #b' # from GitHub", "a #b"),
        ("STAGE=live\nA=shop-${STAGE}", "shop-live"),
        ("A=${NO_SUCH_NAME:-test}", "test"),
        ("A=1\n\ufeffLANGSMITH_HIDE_INPUTS=true", "true"),
    ],
)
def test_ordinary_lines_are_read_without_a_word(read, text, value):
    file = read(text)
    name = text.split("\n")[-1].partition("=")[0].lstrip("\ufeff")
    assert (file.values[name], file.warnings) == (value, [])


def test_a_warning_names_the_line_and_never_the_value(read):
    file = read("A=hunter${x}2\n\nB='hunter's'\nC=1")

    assert file.values == {"A": "hunter2", "C": "1"}
    assert [warning.partition(", ")[2] for warning in file.warnings] == [
        "line 1: A refers to a variable that is not set.",
        "line 3: this is not NAME=value, and was skipped.",
    ]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_any_unicode_encoding_and_line_end_gives_the_same(read, encoding, newline):
    file = read("My settings\n\nA=Zoë\nB='1\n2'\nC=3\n".replace("\n", newline), encoding)

    assert file.values == {"A": "Zoë", "B": "1\n2", "C": "3"}
    assert file.places["C"].endswith("line 6")
    assert [warning.split(", ")[1] for warning in file.warnings] == [
        "line 1: this is not NAME=value"
    ]


DOUBLING = "A0=" + "x" * 99 + "".join(f"\nA{n + 1}=${{A{n}}}${{A{n}}}" for n in range(60))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("A=1\nB=Zoë".encode("cp1252"), "line 2: this is not UTF-8"),
        (b"FIRST=one\n" + "B=2\r\n".encode("utf-16-le"), "line 2: this is not UTF-8"),
        ("A=1\nLANGSMITH_HIDE_INPUTS: true", "line 2: cannot read LANGSMITH_HIDE_INPUTS"),
        ("set LANGSMITH_HIDE_INPUTS=true", "line 1: cannot read LANGSMITH_HIDE_INPUTS"),
        ("AGENTOPS_REDACT_PATTERNS='a\nb", "line 1: cannot read AGENTOPS_REDACT_PATTERNS"),
        (DOUBLING, "line 11: the value is over"),
        ("#" * (MAX_FILE_BYTES + 1), "larger than 256 KiB"),
        ("A='x\nLANGSMITH_HIDE_INPUTS=true\nB='y'", "line 1: cannot read LANGSMITH_HIDE_INPUTS"),
        ("A='x\nLANGCHAIN_HIDE_INPUTS=true\nB=y'", "line 1: cannot read LANGCHAIN_HIDE_INPUTS"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_is_refused_with_its_line(read, content, cause):
    with pytest.raises(ImproperlyConfigured, match=cause):
        read(content)


words = st.text(string.ascii_letters + string.digits + "é$=:/.,-", max_size=8)
phrases = st.lists(words | st.sampled_from(["#", "\n"]), max_size=4).map(" ".join)
lines = st.builds(
    "{}V{}{}{}{}".format,
    st.sampled_from(["", "export ", "  ", "\n", "# note\n"]),
    st.integers(0, 5),
    st.sampled_from(["=", " = "]),
    words | phrases.map("'{}'".format) | phrases.map('"{}"'.format),
    st.sampled_from(["", " ", " # why", "\t# it's so"]),
)


@given(st.lists(lines, max_size=6).map("\n".join))
def test_a_well_formed_file_is_read_whole_as_python_dotenv_reads_it(read, text):
    file = read(text)
    assert (file.values, file.warnings) == (dotenv_values(stream=io.StringIO(text)), [])


@given(st.text("AB_=#'\"\\${}:- \nb", max_size=40))
def test_a_line_of_rubbish_never_hides_the_setting_below_it_unnoticed(read, rubbish):
    try:
        file = read(f"{rubbish}\nLANGSMITH_HIDE_INPUTS=true\nLAST=x'")
    except ImproperlyConfigured as error:
        assert "cannot read LANGSMITH_HIDE_INPUTS" in str(error)
    else:
        assert file.values["LANGSMITH_HIDE_INPUTS"] == "true"
