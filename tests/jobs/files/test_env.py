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
        ("LANGSMITH_HIDE_INPUTS=true  # patients' data", "true"),
        ("LANGSMITH_HIDE_INPUTS=true #1 rule", "true"),
        ("export  A = prod ", "prod"),
        ("A= # none yet", ""),
        ("A=first\nA=last", "last"),
        ("OPENAI_API_KEY=abc #mine", "abc"),
        ("GITHUB_WEBHOOK_SECRET=abc # from GitHub", "abc"),
        ("GITHUB_WEBHOOK_SECRET='a #b' # from GitHub", "a #b"),
        ("GITHUB_WEBHOOK_SECRET=$tart#middle$", "$tart#middle$"),
        ("GITHUB_WEBHOOK_SECRET='a${b}c'", "a${b}c"),
        ('GITHUB_WEBHOOK_SECRET="a\\\\b\'c\\""', "a\\b'c\""),
        ('AGENTOPS_REDACT_PATTERNS="ORDER-\\d{2,6}"', r"ORDER-\d{2,6}"),
        ("AGENTOPS_REDACT_PATTERNS='a\\d\n(?i)b c'", "a\\d\n(?i)b c"),
        ('APP_SECRET="-----BEGIN X-----\\nAB==\\n"', "-----BEGIN X-----\nAB==\n"),
        ("STAGE=live\nA=shop-${STAGE}", "shop-live"),
        ("A=${NO_SUCH_NAME:-test}", "test"),
        ("OTHER=abc\nAGENTOPS_SECRET_KEY=${OTHER}", "abc"),
    ],
)
def test_ordinary_lines_are_read_without_a_word(read, text, value):
    file = read(text)
    assert ([*file.values.values()][-1], file.warnings) == (value, [])


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("GITHUB_WEBHOOK_SECRET=hunter #2x", "hunter #2x"),
        ("GITHUB_WEBHOOK_SECRET=hunter${x}2", "hunter${x}2"),
        ('GITHUB_WEBHOOK_SECRET="hunter\\$2"', "hunter$2"),
        ("GITHUB_WEBHOOK_SECRET='hunter\\\\2'", "hunter\\\\2"),
        ("GITHUB_WEBHOOK_SECRET='hunter's'", "hunter's"),
        ("GITHUB_WEBHOOK_SECRET='hunter", "'hunter"),
        ("AGENTOPS_SECRET_KEY=hunter # 2", "hunter # 2"),
        ("DATABASE_URL=postgres://a:hunter${x}@db/a", "postgres://a:hunter${x}@db/a"),
        ("LANGSMITH_PROJECT=hunter #2", "hunter #2"),
        ("AGENTOPS_REDACT_PATTERNS=hunter #\\d+", r"hunter #\d+"),
        ('AGENTOPS_REDACT_PATTERNS="\\bhunter\\b"', r"\bhunter\b"),
        ('AGENTOPS_JUDGE_RUBRICS={"a": "hunter # 1"}', '{"a": "hunter # 1"}'),
        ('AGENTOPS_PRICES="{"hunter": 1}"', '{"hunter": 1}'),
    ],
)
def test_a_value_that_dotenv_would_damage_is_kept_with_advice_that_works(read, line, value):
    name = line.partition("=")[0]

    file = read(f"# Settings\n\n{line}\nNEXT_ONE='x'\n")

    assert file.values == {name: value, "NEXT_ONE": "x"}
    (warning,) = file.warnings
    assert f"line 3: {name}" in warning
    assert "hunter" not in warning
    escaped = value.replace("\\", "\\\\").replace('"', '\\"')
    quoted = read(f"{name}='{value}'" if "='...'" in warning else f'{name}="{escaped}"')
    assert (quoted.values, quoted.warnings) == ({name: value}, [])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_any_unicode_encoding_and_line_end_gives_the_same(read, encoding, newline):
    file = read("My settings\n\nA=Zoë\nB='1\n2'\nC=3\n".replace("\n", newline), encoding)

    assert file.values == {"A": "Zoë", "B": "1\n2", "C": "3"}
    assert file.places["C"].endswith("line 6")
    assert [warning.split(", ")[1] for warning in file.warnings] == [
        "line 1: this is not NAME=value"
    ]


def test_a_comment_may_be_in_any_code_page(read):
    assert read("# für später\nA=1 # né\n", "cp1252").values == {"A": "1"}


DOUBLING = "A0=" + "x" * 99 + "".join(f"\nA{n + 1}=${{A{n}}}${{A{n}}}" for n in range(60))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("A=1\nB=Zoë".encode("cp1252"), "line 2 is not UTF-8"),
        (b"FIRST=one\n" + "B=2\r\n".encode("utf-16-le"), "line 2 is not UTF-8"),
        ("A=1\nLANGSMITH_HIDE_INPUTS: true", "line 2: cannot read LANGSMITH_HIDE_INPUTS"),
        ("set LANGSMITH_HIDE_INPUTS=true", "line 1: cannot read LANGSMITH_HIDE_INPUTS"),
        ("AGENTOPS_REDACT_PATTERNS='a\nb", "line 1: cannot read AGENTOPS_REDACT_PATTERNS"),
        (DOUBLING, "line 11: the value is longer"),
        ("#" * (MAX_FILE_BYTES + 1), "larger than 256 KiB"),
        ("A=1\nB=x" + " " * 1000 + "y", "line 2 has 1,000 spaces"),
        ("A_B='x\n" * 200, "over 100 stray quotes"),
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
def test_a_line_of_rubbish_never_hides_the_setting_below_it(read, rubbish):
    file = read(f"{rubbish}\nLANGSMITH_HIDE_INPUTS=true\nLAST='x'")
    assert file.values["LANGSMITH_HIDE_INPUTS"] == "true"
