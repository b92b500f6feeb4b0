import io
import json
import logging
import pprint
from contextvars import Context

import pytest
from hypothesis import given
from hypothesis import strategies as st
from langgraph.func import entrypoint
from langsmith import traceable

from jobs.privacy.errors import describe_error
from jobs.privacy.masked_output import MaskedStream
from jobs.privacy.redaction import hold_secrets_of, mask_secrets, mask_text, own_secrets
from observability.logs import JsonFormatter, PlainFormatter

# Put together here, so that no scanner takes this file for a leak.
RANDOM = "a1B2c3D4e5" * 4
KEY = f"sk-proj-{RANDOM}"


@pytest.mark.parametrize("formatter", [PlainFormatter, JsonFormatter])
def test_a_key_in_a_nodes_error_is_in_no_row_reply_page_or_log(
    run, api, admin_client, caplog, formatter
):
    caplog.handler.setFormatter(formatter())

    job = run("echo", {"fail": f"401 for api_key={KEY}, ask ada@example.com"})

    shown = "ValueError: 401 for api_key=[secret], ask ada@example.com"
    assert api.get(f"/jobs/{job.pk}").json()["error"]["message"] == shown
    assert {span.error for span in job.spans.exclude(error="")} == {shown}
    assert shown in admin_client.get(f"/admin/jobs/job/{job.pk}/", follow=True).text
    assert shown in caplog.text
    assert RANDOM not in caplog.text


@pytest.mark.parametrize("formatter", [PlainFormatter, JsonFormatter])
def test_arguments_and_extra_fields_of_a_log_line_are_masked(formatter):
    record = logging.makeLogRecord(
        {"msg": "GET %s", "args": (f"https://host/v1?key={RANDOM}",), "password": "hunter"}
    )
    line = formatter().format(record)
    assert "https://host/v1?key=[secret]" in line
    assert "hunter" not in line


@given(st.integers(0, 120))
def test_no_cut_of_an_error_leaves_part_of_a_key(max_chars):
    assert "a1B" not in describe_error(ValueError(f"{'word ' * 8}{KEY} {'x' * 9000}"), max_chars)


def test_credentials_are_masked_at_any_depth():
    context = {
        "apiKeys": {"OPENAI": "plain"},
        "azure_key": "0f" * 16,
        "tools": [{"headers": {"Authorization": "Bearer abc", "X-Api-Key": "abc"}}, KEY],
        "database": "postgres://app:hunter2@db/x",
    }
    assert mask_secrets(context) == {
        "apiKeys": "[secret]",
        "azure_key": "[secret]",
        "tools": [{"headers": {"Authorization": "[secret]", "X-Api-Key": "[secret]"}}, "[secret]"],
        "database": "postgres://[secret]@db/x",
    }


def test_what_is_no_credential_stays():
    context = {
        "email": "ada@example.com",
        "phone": "+1 415 555 0132",
        "max_tokens": 800,
        "sort_key": "created_at",
        "cache_key": "3f2b8c1e-7a54-4d0b-9c3e-5b6a7d8e9f01",
        "api_key": None,
    }
    assert mask_secrets(context) == context


@pytest.mark.parametrize(
    "text",
    [
        "Incorrect API key provided: %s.",
        "Invalid token '%s'",
        "401 for key=%s",
        "Ocp-Apim-Subscription-Key: %s",
        "{'x-functions-key': '%s'}",
        "[(b'x-api-key', b'%s')]",
        "api_key=SecretStr('%s')",
        "Authorization: Api-Key %s",
        "Cookie: a=b; session=%s",
        "Server=db;Uid=app;Pwd=%s;",
        "DB_PASS=%s",
        "Command '['curl', '--token', '%s']' failed",
        "https://host/weather?appid=%s",
        "https://%s@host/shop.git",
        "https://api.telegram.org/bot12345:%s/getMe",
        *(f"{prefix}%s" for prefix in ("pplx-", "nvapi-", "r8_", "fw_", "pcsk_")),
    ],
)
def test_a_key_is_masked_as_providers_and_libraries_quote_it(text):
    masked = mask_text(text % RANDOM)
    assert "[secret]" in masked
    assert "a1B" not in masked


@pytest.mark.parametrize(
    "text",
    [
        "KeyError: 'customer_address_line_2_override'",
        "Unknown key customer_address_line_2_override",
        "No session 3f2b8c1e-7a54-4d0b-9c3e-5b6a7d8e9f01",
        "Unexpected token InternationalizationProvider",
        f"The tests pass at {'0f' * 20}",
    ],
)
def test_names_and_ids_in_an_error_stay(text):
    assert mask_text(text) == text


@traceable
def sign_in(word):
    raise PermissionError(f"Nobody has {word} here")


@entrypoint()
def careless(input, config):
    return sign_in(config["configurable"]["crm"]["password"])


def test_a_jobs_secret_of_no_known_shape_stays_in_the_jobs_config(run, settings, tmp_path, caplog):
    settings.AGENTOPS_GRAPHS = str(manifest := tmp_path / "langgraph.json")
    manifest.write_text(json.dumps({"graphs": {"careless": f"{__name__}:careless"}}))
    caplog.handler.setFormatter(PlainFormatter())

    job = run("careless", {"a": 1}, config={"configurable": {"crm": {"password": "correct horse"}}})

    assert job.error_message == "PermissionError: Nobody has [secret] here"
    assert job.spans.get(name="sign_in").input == {"word": "[secret]"}
    assert "Nobody has [secret]" in caplog.text
    assert "correct horse" not in caplog.text + job.error_traceback + str([*job.spans.values()])
    assert mask_text("correct horse") == "correct horse"  # outside that job


def test_a_variable_that_is_only_called_a_key_is_masked_by_its_value(monkeypatch, request):
    monkeypatch.setenv("AZURE_OPENAI_KEY", RANDOM)
    own_secrets.cache_clear()
    request.addfinalizer(own_secrets.cache_clear)
    assert mask_text(f"Denied: {RANDOM}") == "Denied: [secret]"


@pytest.mark.parametrize("name", ["PWD", "SSH_KEY"])
def test_a_variable_that_holds_a_real_path_is_no_secret(name, monkeypatch, request, tmp_path):
    monkeypatch.setenv(name, str(tmp_path))
    own_secrets.cache_clear()
    request.addfinalizer(own_secrets.cache_clear)
    line = f'File "{tmp_path}/agent.py", line 14'
    assert mask_text(line) == line


def test_the_password_of_a_url_in_a_variable_or_a_context_is_masked_by_itself(monkeypatch, request):
    monkeypatch.setenv("SHOP_URL", "postgres://app:a-long%2Fway-to-guess@db/x")
    own_secrets.cache_clear()
    request.addfinalizer(own_secrets.cache_clear)
    job = Context()
    job.run(hold_secrets_of, {"crm": "https://app:correct/horse@crm.example"})

    masked = job.run(mask_text, "Neither a-long/way-to-guess nor correct/horse fits")

    assert masked == "Neither [secret] nor [secret] fits"


@pytest.mark.parametrize(
    "write",
    [
        lambda file: print("Using", KEY, file=file),
        lambda file: print("password:", RANDOM[:9], "of ada", file=file),
        lambda file: print("Authorization:", "Bearer", RANDOM, end="", file=file),
        lambda file: json.dump({"a": "b" * 200, "api_key": RANDOM[:9]}, file, indent=1),
        lambda file: pprint.pprint({"a": "b" * 200, "api_key": RANDOM[:9]}, file),
        lambda file: file.writelines(["postgres://app:", f"{RANDOM}@db\n"]),
    ],
)
def test_printed_credentials_are_masked_in_however_many_writes(write):
    write(MaskedStream(log := io.StringIO()))

    assert "[secret]" in log.getvalue()
    assert "a1B" not in log.getvalue()


@given(st.lists(st.text("ab :=\n\r\u00e9'", max_size=150)))
def test_other_printed_text_arrives_whole_and_at_once(pieces):
    MaskedStream(log := io.StringIO(newline="")).writelines(pieces)

    assert log.getvalue() == "".join(pieces)
