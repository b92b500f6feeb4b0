import subprocess
import sys

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from jobs.errors import Unavailable
from jobs.triage.github import auth, client, issues
from jobs.triage.github.comments import MARKER
from tests.fakes.github import APP_ID, TOKEN
from tests.jobs.triage.github.test_posting import issue, posted, triage  # noqa: F401
from tests.support.environment import clean_environment
from tests.support.stack import ROOT

ISSUE = "/repos/acme/shop/issues/1"


@pytest.fixture(scope="module")
def key():
    return rsa.generate_private_key(public_exponent=65537, key_size=2048)


@pytest.fixture(scope="module")
def pem(key):
    form = serialization.PrivateFormat.TraditionalOpenSSL
    return key.private_bytes(
        serialization.Encoding.PEM, form, serialization.NoEncryption()
    ).decode()


@pytest.fixture
def app(github, settings, key, pem, monkeypatch):
    monkeypatch.setattr(auth, "_installed", {})
    settings.AGENTOPS_GITHUB_APP_ID, settings.AGENTOPS_GITHUB_APP_PRIVATE_KEY = APP_ID, pem
    settings.GITHUB_TOKEN = ""
    github.install_app(key.public_key(), on="acme/shop")
    return github


def tokens_used(github):
    return [each.headers["Authorization"] for each in github.accepted if "/issues" in each.path]


def test_a_token_is_reused_and_renewed_before_its_hour_is_over(app):
    app.add_issue("acme/shop", title="One")
    client.call("GET", ISSUE)
    client.call("GET", ISSUE)
    ((name, (until, credential)),) = auth._installed.items()
    auth._installed[name] = (until - 55 * 60, credential)
    client.call("GET", ISSUE)

    first, second, third = tokens_used(app)
    assert first == second != third
    assert app.accepted == app.requests


def test_a_token_that_github_has_dropped_is_renewed_at_once(app):
    app.add_issue("acme/shop", title="One")
    client.call("GET", ISSUE)
    app.app_tokens.clear()

    assert client.call("GET", ISSUE)["title"] == "One"


def test_where_the_app_is_not_installed_the_plain_token_is_used(app, settings):
    settings.GITHUB_TOKEN = TOKEN
    app.add_issue("other/shop", title="One")
    client.call("GET", "/repos/other/shop/issues/1")

    assert tokens_used(app) == [f"Bearer {TOKEN}"]


def test_a_refused_app_names_its_setting(app, settings, shop_on_github):
    settings.AGENTOPS_GITHUB_APP_ID = "another"

    with pytest.raises(Unavailable, match=r"401.*AGENTOPS_GITHUB_APP_ID"):
        list(issues.list_issues(repository=shop_on_github.repository))


def test_the_app_posts_and_leaves_another_bots_comment_alone(app, issue, triage, posted):  # noqa: F811
    app.add_comment(issue, f"{MARKER} Theirs", user={"login": "other[bot]", "type": "Bot"})
    triage()

    theirs, ours = posted()
    assert theirs == f"{MARKER} Theirs"
    assert ours.startswith(MARKER)


@pytest.mark.parametrize("given", ["file", "one line", "rubbish"])
def test_the_key_is_a_file_or_its_text_and_is_checked_at_start(tmp_path, pem, given):
    (tmp_path / "app.pem").write_text(pem)
    value = {"file": "app.pem", "one line": pem.replace("\n", "\\n"), "rubbish": pem[:200]}[given]
    env = {"AGENTOPS_GITHUB_APP_ID": APP_ID, "AGENTOPS_GITHUB_APP_PRIVATE_KEY": value}
    code = (
        "from agentops_site.settings import triage; print(triage.AGENTOPS_GITHUB_APP_PRIVATE_KEY)"
    )

    result = subprocess.run(
        [sys.executable, "-c", code],
        env=clean_environment(tmp_path) | env | {"PYTHONPATH": str(ROOT)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )

    if given == "rubbish":
        assert "AGENTOPS_GITHUB_APP_PRIVATE_KEY must be" in result.stderr
    else:
        assert result.stdout.strip() == pem.strip()
