import json
import string

import pytest
from django.core.exceptions import ImproperlyConfigured
from hypothesis import given
from hypothesis import strategies as st

from jobs.privacy.redaction import keep_only, redact, redact_text

# Put together here, so that no scanner takes this file for a leak.
RANDOM = "a1B2c3D4e5" * 4
TOKENS = [
    *(prefix + RANDOM for prefix in ["sk-", "sk-proj-", "sk-ant-api03-", "ghp_", "github_pat_"]),
    *(prefix + RANDOM for prefix in ["lsv2_pt_", "xoxb-", "hf_", "tvly-", "whsec_", "AIza"]),
    "aops_" + "0f" * 32,
    "AKIA" + "A1B2" * 4,
    f"eyJ{RANDOM}.{RANDOM}.{RANDOM}",
]
PHONES = [
    *["+1 415 555 0132", "+14155550132", "(415) 555-0132", "415-555-0132", "415.555.0132"],
    *["1-800-555-0199", "+44 (0)20 7946 0958", "020 7946 0958", "07700 900123", "01 99 00 12 34"],
]

words = st.text(string.ascii_lowercase, min_size=1, max_size=8)
emails = st.builds("{}.{}+x@{}.example".format, words, words, words)
ssns = st.from_regex(r"[0-9]{3}-[0-9]{2}-[0-9]{4}", fullmatch=True)
phones = st.from_regex(r"\+[2-9][0-9] [0-9]{3} [0-9]{6,8}", fullmatch=True)
sensitive = emails | ssns | phones | st.sampled_from(TOKENS + PHONES)
harmless = st.one_of(
    st.uuids().map(str),
    st.datetimes(timezones=st.none() | st.timezones()).map(str),
    st.datetimes(timezones=st.timezones()).map(lambda moment: moment.isoformat()),
    st.lists(st.integers(0, 999).map(str), min_size=2, max_size=4).map(".".join),
    st.binary(min_size=20, max_size=20).map(bytes.hex),
    st.builds("src/{}.py:{}:{}".format, words, st.integers(1, 99999), st.integers(1, 200)),
    st.integers().map(str),
    st.floats().map(str),
)
surroundings = st.sampled_from(["{}", "see {}.", "({})", "'{}'", "a\n{}\nb", r"a\n{}\n", "是{}。"])
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=10,
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Mail zoë@bücher.example, please", "Mail [email], please"),
        ("SSN: 078051120", "SSN: [ssn]"),
        ("my phone is 4155550132", "my phone is [phone]"),
        ("postgres://app:p@ss@db.example/x", "postgres://[secret]@db.example/x"),
        ("postgres://app:aB/c+d=@db/x?y=a@b", "postgres://[secret]@db/x?y=a@b"),
        ("amqp://app:/a#b?c@d@queue/x", "amqp://[secret]@queue/x"),
        ("smtp://ada@x.example:hunter2@mail:587", "smtp://[secret]@mail:587"),
        ("redis://:hunter2@cache:6379", "redis://[secret]@cache:6379"),
        ("GET /x?token=abcdef&page=2", "GET /x?token=[secret]&page=2"),
        ("DB_PASSWORD=hunter run", "DB_PASSWORD=[secret] run"),
        ("password: hunter\nuser: me", "password: [secret]\nuser: me"),
        ("SECRET_KEY = 'a b\\'c'", "SECRET_KEY = '[secret]'"),
        ('{"apiKey": "abc", "n": 1}', '{"apiKey": "[secret]", "n": 1}'),
        (r"{\"password\": \"abc\"}", r"{\"password\": \"[secret]\"}"),
        ("Authorization: Basic dXNlcjpwYXNz", "Authorization: Basic [secret]"),
        (f"sent Bearer {RANDOM} twice", "sent Bearer [secret] twice"),
        (
            f"https://hooks.slack.com/services/T1/{RANDOM}",
            "https://hooks.slack.com/services/[secret]",
        ),
        ("a -----BEGIN RSA PRIVATE KEY-----\nMII\n-----END RSA PRIVATE KEY----- b", "a [secret] b"),
        ("cut -----BEGIN PRIVATE KEY-----\nMII", "cut [secret]"),
        *((phone, "[phone]") for phone in PHONES),
        *((token, "[secret]") for token in TOKENS),
    ],
)
def test_personal_data_and_credentials_are_replaced_in_place(text, expected):
    assert redact(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        'File "django/db/models/query.py", line 1234, in get',
        "Mon Dec 21 05:24:41 2026 +1000",
        "gpt-4o-2024-08-06 on 192.168.100.200:8000, Chrome 120.0.6099.109, 1.0.0+20130313144700",
        "@@ -120,7 +120,9 @@\n+@pytest.mark.slow",
        "react@18.2.0-rc.one logo@2x.png git@github.com:org/repo.git",
        "token = get_token(request)",
        "def login(password: str, token=None): connect(password=password, secret=self.secret)",
        "if token == other: max_tokens=100",
        "Invalid token: please sign in again",
        "sk-learn-compatible-estimators",
        "http://localhost:8000/path",
        "http://localhost:4873/@scope/package",
        "git+ssh://git@host:shop/cart.git@v1",
    ],
)
def test_code_and_technical_text_are_left_alone(text):
    assert redact(text) == text


@given(harmless, surroundings)
def test_ids_times_versions_hashes_and_line_numbers_are_left_alone(value, around):
    assert redact(around.format(value)) == around.format(value)


@given(sensitive, surroundings, st.lists(st.sampled_from(["key", "value", "list"]), max_size=4))
def test_sensitive_text_is_removed_wherever_it_is_nested(secret, around, nesting):
    value = around.format(secret)
    for place in nesting:
        if place == "key" and isinstance(value, str):
            value = {value: 1}
        else:
            value = [0, value] if place == "list" else {"field": value}

    redacted = redact(value)

    assert secret[-6:] not in json.dumps(redacted)
    assert redact(redacted) == redacted


@given(json_values)
def test_any_json_stays_json_and_the_original_is_untouched(value):
    before = json.dumps(value)

    redacted = redact(value)

    assert type(redacted) is type(value)
    assert json.loads(json.dumps(redacted)) == redacted
    assert json.dumps(value) == before


def test_values_under_sensitive_names_go_and_token_counts_stay():
    kept = {"input_tokens": 7, "time_to_first_token": 0.2, "token": None, "hotel": "Ritz"}
    secret = {"accessToken": "x", "X-Api-Key": "x", "password": 1234, "credentials": {"a": "b"}}

    assert redact(kept) == kept
    assert redact(secret) == dict.fromkeys(secret, "[secret]")
    assert redact({"homePhone": 4155550132}) == {"homePhone": "[phone]"}


def test_keys_that_redact_alike_stay_separate_entries():
    assert redact({"a@x.example": 1, "b@x.example": 2}) == {"[email]": 1, "[email] #2": 2}


def test_objects_and_bytes_cannot_smuggle_text_out():
    assert redact([ValueError("a@x.example"), b"a@x.example"]) == ["[email]", "[email]"]


def test_a_cycle_is_cut():
    cycle = []
    cycle.append(cycle)

    assert "[nested too deeply]" in json.dumps(redact(cycle))


def test_the_deployments_own_key_is_removed_whatever_its_shape(settings):
    assert redact(f"got {settings.SECRET_KEY} back") == "got [secret] back"


def test_patterns_from_the_setting_apply_to_any_text(settings):
    settings.AGENTOPS_REDACT_PATTERNS = [r"CUST-\d{4,6}"]

    assert redact({"CUST-1234": "é \ud800 CUST-56789"}) == {"[redacted]": "é ? [redacted]"}


@pytest.mark.parametrize("pattern", ["(", r"(?<=a)b", "a*"])
def test_an_unusable_pattern_is_named(settings, pattern):
    settings.AGENTOPS_REDACT_PATTERNS = [pattern]

    with pytest.raises(ImproperlyConfigured, match="AGENTOPS_REDACT_PATTERNS"):
        redact("text")


@pytest.mark.parametrize(
    "unit", ["a", "a.", "a@", "1", "1-", "+1 ", "sk-", "-eyJ", "://a:", "token=", 'token="\\', " "]
)
def test_repetitive_text_does_not_hang(settings, unit):
    """Quadratic matching would take minutes here, and meet the suite's time limit."""
    settings.AGENTOPS_REDACT_PATTERNS = ["(a+)+b"]

    assert redact_text(unit * (200_000 // len(unit)) + "\nme@x.example").endswith("[email]")


def test_allow_list_keeps_only_named_fields():
    value = {"title": "t", "body": "b", "report": {"kind": "bug", "files": [{"path": 1, "x": 2}]}}

    assert keep_only(value, ["title", "report.files.path", "body.part", "absent"]) == {
        "title": "t",
        "body": {},
        "report": {"files": [{"path": 1}]},
    }
    assert keep_only("bare text", ["title"]) == {}
