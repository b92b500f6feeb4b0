import subprocess

import pytest

from jobs.errors import InvalidInput
from jobs.triage.code.models import Repository
from jobs.triage.code.services import add_repository
from jobs.triage.github.addresses import IssueAddress, name_in_remote, parse_issue_url
from jobs.triage.github.models import GitHubRepository
from jobs.triage.github.names import find_repository, github_name


@pytest.mark.parametrize(
    ("remote", "name"),
    [
        ("https://github.com/acme/shop", "acme/shop"),
        ("https://github.com/acme/shop.js.git/", "acme/shop.js"),
        ("https://user:token@GitHub.com/acme/shop.git", "acme/shop"),
        ("git@github.com:acme/shop.git", "acme/shop"),
        ("ssh://git@ssh.github.com:443/acme/shop.git", "acme/shop"),
        ("https://github.com.example/acme/shop", ""),
        ("https://git.example/github.com/acme/shop", ""),
        ("/srv/acme/shop", ""),
    ],
)
def test_a_remote_gives_a_name_only_on_github(github, remote, name):
    assert name_in_remote(remote) == name


@pytest.mark.parametrize(
    "url",
    [
        "https://github.com/acme/shop/issues/7",
        " https://www.GitHub.com/acme/shop/issues/7/ ",
        "https://github.com/acme/shop/issues/7?q=1#issuecomment-5",
        "https://api.github.com/repos/acme/shop/issues/7",
    ],
)
def test_an_issue_url_is_read_as_people_copy_it(settings, url):
    settings.GITHUB_API_URL = "https://api.github.com"

    assert parse_issue_url(url) == IssueAddress("acme/shop", 7)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        (7, "full address"),
        ("acme/shop#7", "full address"),
        ("https://github.com.example/acme/shop/issues/7", "only from github.com"),
        ("https://github.com@git.example/acme/shop/issues/7", "only from github.com"),
        ("https://github.com/acme/../issues/7", "not an issue's address"),
        ("https://github.com/acme/shop/issues/0", "not an issue's address"),
        ("https://github.com/acme/shop/issues/99999999999", "not an issue's address"),
        ("https://github.com/acme/shop/pull/7", "pull request"),
    ],
)
def test_another_address_is_refused_with_the_cause(github, url, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse_issue_url(url)


def test_enterprise_takes_its_own_host_and_not_the_public_one(settings):
    settings.GITHUB_API_URL = "https://git.example/api/v3"

    url = "https://git.example/acme/shop/issues/7"
    assert parse_issue_url(url).url == url
    assert parse_issue_url("https://git.example/api/v3/repos/acme/shop/issues/7").url == url
    assert name_in_remote("git@git.example:acme/shop.git") == "acme/shop"
    with pytest.raises(InvalidInput, match=r"only from git\.example"):
        parse_issue_url("https://github.com/acme/shop/issues/7")


def test_a_local_clone_is_recognised_by_its_origin(github, db, shop_folder):
    for command in (
        "init -q",
        "add .",
        "-c user.name=a -c user.email=a@example.com commit -qm first",
        "remote add origin https://x:hunter2@github.com/Acme/Shop.git",
    ):
        subprocess.run(["git", *command.split()], cwd=shop_folder, check=True)
    repository = add_repository(name="code", source=str(shop_folder))

    found = find_repository(full_name="acme/shop")

    assert (found.repository, github_name(repository=repository)) == (repository, "Acme/Shop")
    assert "hunter2" not in found.origin


def test_two_claims_are_refused_until_a_stronger_one_settles_it(github, db):
    one, _ = (Repository.objects.create(name=n, source="git@github.com:acme/shop") for n in "ab")
    with pytest.raises(InvalidInput, match="more than once: a, b"):
        find_repository(full_name="acme/shop")

    named = Repository.objects.create(name="acme/shop", source="/srv/shop")
    assert find_repository(full_name="acme/shop").repository == named

    GitHubRepository.objects.filter(repository=one).update(full_name="ACME/shop")
    assert find_repository(full_name="acme/shop").repository == one


def test_a_repository_with_two_possible_names_is_not_guessed_at(github, db):
    fork = Repository.objects.create(name="acme/shop", source="git@github.com:me/shop")

    with pytest.raises(InvalidInput, match="could be acme/shop or me/shop"):
        github_name(repository=fork)
