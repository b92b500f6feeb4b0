import subprocess
from importlib import import_module
from pathlib import Path

import pytest
from django.apps import apps
from django.db import connection

from jobs.errors import Conflict, InvalidInput
from jobs.signals import index_built
from jobs.triage.code.models import IndexStatus, Repository
from jobs.triage.code.services import (
    add_repository,
    find_or_add_repository,
    index_repository,
    open_code,
)
from tests.support.fixtures_code import write_tree
from tests.support.tables import tables_holding

pytestmark = pytest.mark.django_db


def commit_all(folder):
    def git(*arguments):
        identity = ["-c", "user.name=Test", "-c", "user.email=test@example.com"]
        return subprocess.check_output(["git", *identity, *arguments], cwd=folder, text=True)

    git("init", "--quiet")
    git("add", ".")
    git("commit", "--quiet", "--message=Change")
    return git("rev-parse", "HEAD").strip()


def test_a_git_url_is_cloned_and_its_commit_is_kept(shop_folder):
    commit = commit_all(shop_folder)
    add_repository(name="acme/shop", source=shop_folder.as_uri())
    code = open_code(name="acme/shop")
    assert code.commit == commit
    assert code.read("shop/cart.py")


def test_uncommitted_changes_are_not_passed_off_as_the_commit(shop_folder):
    commit = commit_all(shop_folder)
    write_tree(shop_folder, {"shop/cart.py": "changed = True"})
    assert add_repository(name="shop", source=str(shop_folder)).commit == f"{commit}-dirty"


def test_a_host_with_another_disk_gets_the_index_from_the_database(
    shop_repository, settings, tmp_path
):
    (home := tmp_path / "other-host").mkdir()
    settings.AGENTOPS_HOME = home
    assert open_code(name="shop").definitions_of("Cart.total")[0].line == 13


def test_a_refresh_makes_a_new_version_only_when_something_changed(shop_repository, shop_folder):
    running = open_code(name="shop")
    same = add_repository(name="shop", source=str(shop_folder))
    (shop_folder / "shop/cart.py").unlink()
    changed = add_repository(name="shop", source=str(shop_folder))

    assert shop_repository.index_version == same.index_version != changed.index_version
    assert {part.version for part in changed.index_parts.all()} == {changed.index_version}
    assert open_code(name="shop").read("shop/cart.py") is None
    assert running.read("shop/cart.py")


def test_a_failed_refresh_keeps_the_old_source_and_index(shop_repository, tmp_path):
    seen = []

    def listen(status, **_):
        seen.append(status)

    index_built.connect(listen)
    with pytest.raises(InvalidInput, match="Cannot clone"):
        add_repository(name="shop", source=(tmp_path / "gone").as_uri(), replace=True)
    stored = Repository.objects.get()
    assert (stored.source, stored.status) == (shop_repository.source, IndexStatus.FAILED)
    assert open_code(name="shop").read("shop/cart.py")
    assert seen == ["failed"]


def test_an_index_in_another_format_is_rebuilt_on_use(shop_repository):
    Repository.objects.update(index_format=0)
    assert open_code(name="shop").read("shop/cart.py")
    assert Repository.objects.get().index_version != shop_repository.index_version


@pytest.mark.parametrize(
    ("name", "folder", "cause"),
    [("a b", "shop-source", "A name has"), ("a", "gone", "neither a"), ("a", "empty", "no text")],
)
def test_bad_registrations_name_the_cause_and_leave_nothing(shop_folder, name, folder, cause):
    (shop_folder.parent / "empty").mkdir()
    with pytest.raises(InvalidInput, match=cause):
        add_repository(name=name, source=str(shop_folder.parent / folder))
    assert not Repository.objects.exists()


def test_a_name_is_not_pointed_elsewhere_by_accident(shop_repository, shop_folder):
    with pytest.raises(Conflict):
        add_repository(name="shop", source=str(shop_folder / "web"))
    assert find_or_add_repository(name_or_source=str(shop_folder / "shop")).name == "shop-2"
    assert find_or_add_repository(name_or_source=str(shop_folder)) == shop_repository


def test_a_token_in_a_url_is_kept_out_of_errors(loopback):
    loopback.fail(404, times=None)
    with pytest.raises(InvalidInput, match="Cannot clone") as refusal:
        add_repository(name="shop", source=loopback.url.replace("//", "//me:hunter2@") + "/a.git")
    assert "hunter2" not in refusal.value.message


@pytest.mark.parametrize("credentials", ["me:hunter2@", "hunter2@", f"me:{'x' * 900}@hunter2@"])
def test_a_token_in_a_url_is_stored_encrypted(credentials, settings):
    source = f"https://{credentials}127.0.0.1/shop.git"
    Repository.objects.create(name="shop", source=source)

    assert tables_holding("hunter2") == set()
    assert Repository.objects.get().source == source
    settings.SECRET_KEY = "another"
    assert Repository.objects.get().source == "https://127.0.0.1/shop.git"


def test_under_another_secret_key_a_token_is_not_lost_and_the_error_says_why(
    shop_repository, loopback, settings
):
    source, key = f"{loopback.url.replace('//', '//me:hunter2@')}/shop.git", settings.SECRET_KEY
    loopback.fail(404, times=None)
    Repository.objects.update(source=source)
    settings.SECRET_KEY = "another"

    with pytest.raises(InvalidInput, match="another secret key"):
        index_repository(repository=Repository.objects.get())
    with pytest.raises(InvalidInput, match="Cannot clone"):  # And not "already registered".
        add_repository(name="shop", source=source)
    Repository.objects.get().save()

    settings.SECRET_KEY = key
    assert Repository.objects.get().source == source


def test_the_upgrade_encrypts_the_tokens_that_are_stored():
    sources = ["https://me:hunter2@127.0.0.1/a.git", "git@127.0.0.1:a.git", "/srv/me@work"]
    with connection.cursor() as cursor:
        for name, source in enumerate(sources):
            key = Repository.objects.create(name=name).pk
            update = f"UPDATE {Repository._meta.db_table} SET source = %s WHERE id = %s"
            cursor.execute(update, [source, key])
    assert tables_holding("hunter2")

    migration = import_module("jobs.triage.code.migrations.0004_encrypt_credentials")
    migration.encrypt_credentials(apps, None)

    assert tables_holding("hunter2") == set()
    assert [each.source for each in Repository.objects.all()] == sources


def test_the_data_folder_is_never_indexed(shop_folder, settings):
    settings.AGENTOPS_HOME = write_tree(shop_folder / "data", {"notes.txt": "private"})
    add_repository(name="shop", source=str(shop_folder))
    assert open_code(name="shop").read("data/notes.txt") is None


def test_a_folder_is_read_anew_though_its_name_is_registered(shop_repository, monkeypatch):
    folder = Path(shop_repository.source)
    monkeypatch.chdir(folder.parent)
    Repository.objects.update(name=folder.name)
    (folder / "basket.py").write_text("def empty_basket(): ...\n")

    found = find_or_add_repository(name_or_source=folder.name)

    assert found.pk == shop_repository.pk
    assert found.index_version != shop_repository.index_version
