import io
import shutil
from datetime import timedelta

import pytest
import tantivy
from django.core.management import call_command
from django.urls import reverse
from django.utils import timezone

from jobs.errors import InvalidInput
from jobs.models import Lane
from jobs.storage.queue import get_queue
from jobs.triage.code import services
from jobs.triage.code.index import build, layout
from jobs.triage.code.models import IndexStatus, Repository
from jobs.triage.code.services import add_repository, open_code
from jobs.triage.code.tasks import (
    index_pending,
    refresh_cloned_repositories,
    request_indexing,
    resume_stuck_indexing,
)
from jobs.triage.graph.evidence import read_evidence
from jobs.triage.graph.ranking.model import rank_files
from tests.jobs.triage.code.test_admin import work_off_the_queue
from tests.jobs.triage.code.test_services import commit_all
from tests.support.fixtures_code import CRASH, write_tree

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture
def newer_commit(shop_folder):
    """The shop is registered by URL, and has changed since."""
    commit_all(shop_folder)
    add_repository(name="acme/shop", source=shop_folder.as_uri())
    return commit_all(write_tree(shop_folder, {"shop/new.py": "def wishlist(): ..."}))


def push(ref="refs/heads/main", full_name="acme/shop"):
    return {"ref": ref, "repository": {"full_name": full_name, "default_branch": "main"}}


def test_the_daily_refresh_takes_clones_and_leaves_folders(newer_commit, shop_repository):
    refresh_cloned_repositories()
    assert Repository.objects.get(status=IndexStatus.PENDING).name == "acme/shop"
    work_off_the_queue()
    assert open_code(name="acme/shop").commit == newer_commit


def test_only_a_push_to_the_default_branch_refreshes(newer_commit, send_webhook):
    for ignored in (push("refs/heads/topic"), push("refs/tags/main"), push(full_name="a/b")):
        assert send_webhook(ignored, event="push")["X-AgentOps-Outcome"].startswith("Ignored")
    assert send_webhook({"ref": 1}, event="push").status_code == 400
    assert send_webhook(push(), event="push", secret="wrong").status_code == 401
    assert Repository.objects.get().status == IndexStatus.READY

    send_webhook(push(), event="push", as_form=True)
    work_off_the_queue()

    assert open_code(name="acme/shop").commit == newer_commit


@pytest.mark.parametrize("overtakes", [False, True])
def test_a_push_during_indexing_is_not_lost(newer_commit, shop_folder, monkeypatch, overtakes):
    repository, pushed = Repository.objects.get(), []

    def build_and_push(*arguments, **options):
        monkeypatch.setattr(services, "build_index", build.build_index)
        pushed.append(commit_all(write_tree(shop_folder, {"shop/newest.py": "x = 1"})))
        request_indexing(repository=repository)
        if overtakes:
            index_pending(repository.pk)
        return build.build_index(*arguments, **options | {"previous": None})

    monkeypatch.setattr(services, "build_index", build_and_push)
    services.index_repository(repository=repository)
    work_off_the_queue()

    assert [open_code(name="acme/shop").commit] == pushed


def during_the_next_build(monkeypatch, action):
    def build_after(*arguments, **options):
        monkeypatch.setattr(services, "build_index", build.build_index)
        action()
        return build.build_index(*arguments, **options | {"previous": None})

    monkeypatch.setattr(services, "build_index", build_after)


@pytest.mark.parametrize("fails", [False, True])
def test_a_burst_of_pushes_waits_for_the_refresh_under_way(
    newer_commit, shop_folder, send_webhook, monkeypatch, fails
):
    queue, pushed = get_queue(Lane.DEFAULT), []

    def burst():
        queue.empty()  # The worker has taken its entry.
        pushed.append(commit_all(write_tree(shop_folder, {"shop/newest.py": "x = 1"})))
        for _ in range(3):
            send_webhook(push(), event="push")
        # A clone may be silent for minutes.
        Repository.objects.update(progressed_at=timezone.now() - timedelta(minutes=5))
        resume_stuck_indexing()
        assert queue.count == 0
        if fails:
            raise InvalidInput("Cannot clone it.")

    for _ in range(3):
        send_webhook(push(), event="push")
    assert queue.count == 1
    during_the_next_build(monkeypatch, burst)
    work_off_the_queue()
    assert queue.count == 1
    work_off_the_queue()

    assert [open_code(name="acme/shop").commit] == pushed
    assert Repository.objects.get().status == IndexStatus.READY


def test_a_refresh_keeps_a_source_that_was_edited_meanwhile(newer_commit, tmp_path, monkeypatch):
    other = write_tree(tmp_path / "other", {"moved.py": "x = 1"})

    def edit():
        Repository.objects.update(source=str(other))
        request_indexing(repository=Repository.objects.get())

    during_the_next_build(monkeypatch, edit)
    services.index_repository(repository=Repository.objects.get())
    work_off_the_queue()

    assert Repository.objects.get().source == str(other)
    assert open_code(name="acme/shop").read("moved.py")


def test_a_push_during_a_refresh_that_fails_is_not_lost(newer_commit, monkeypatch):
    def push_and_fail():
        request_indexing(repository=Repository.objects.get())
        raise OSError("The disk is full.")

    during_the_next_build(monkeypatch, push_and_fail)
    with pytest.raises(OSError, match="disk"):
        services.index_repository(repository=Repository.objects.get())
    work_off_the_queue()

    assert open_code(name="acme/shop").commit == newer_commit


def test_a_refresh_does_not_overtake_a_replacement(newer_commit, tmp_path, monkeypatch):
    other = write_tree(tmp_path / "other", {"moved.py": "x = 1"})
    during_the_next_build(
        monkeypatch, lambda: services.index_repository(repository=Repository.objects.get())
    )

    add_repository(name="acme/shop", source=str(other), replace=True)

    assert Repository.objects.get().source == str(other)
    assert open_code(name="acme/shop").read("moved.py")


def test_an_older_index_serves_until_it_can_be_rebuilt(shop_folder, monkeypatch):
    def first_format(folder):
        schema = layout._common_fields()
        for field in ("text", "path", "names"):
            schema.add_text_field(field, tokenizer_name="stemmed", index_option="freq")
        schema.add_text_field("source", stored=True, tokenizer_name="verbatim")
        schema.add_bytes_field("definitions", stored=True)
        return layout._open(folder / "files", schema)

    def without_code(source, whole=build._file_document):
        fields = whole(source).to_dict()
        fields.pop("code", None)
        document = tantivy.Document(**{name: fields[name] for name in fields.keys() - {"key"}})
        document.add_unsigned("key", fields["key"][0])
        return document

    with monkeypatch.context() as patch:
        patch.setattr(layout, "open_files", first_format)
        patch.setattr(build, "_file_document", without_code)
        add_repository(name="shop", source=str(shop_folder))
    Repository.objects.update(index_format=1)
    moved = shutil.move(shop_folder, shop_folder.with_name("elsewhere"))

    found = rank_files(
        read_evidence("`average_price` fails", CRASH["body"]), open_code(name="shop")
    )
    assert found[0]["path"] == "shop/cart.py"

    shutil.move(moved, shop_folder)
    resume_stuck_indexing()
    index_pending(Repository.objects.get().pk)
    assert Repository.objects.get().index_format == layout.FORMAT


def test_indexing_says_what_it_read_and_warns_of_no_source(shop_folder, admin_client, caplog):
    write_tree(shop_folder, {".gitignore": "*.py\nweb/", "manage.py": "x"})
    call_command("add_repository", "shop", shop_folder, stderr=(said := io.StringIO()))
    url = reverse("admin:repositories_repository_change", args=[Repository.objects.get().pk])
    page = admin_client.get(url).text

    for shown in (said.getvalue(), page):
        assert "Left out (ignored by git): folders 3; Python 1" in shown
    assert "No source code was found" in caplog.text
    assert "No source code was found" in page
