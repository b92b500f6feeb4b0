from datetime import timedelta

import pytest
from django.urls import reverse
from django.utils import timezone

from jobs.models import Lane
from jobs.storage.queue import get_queue
from jobs.triage.code.models import IndexPart, IndexStatus, Repository
from jobs.triage.code.tasks import MOST_ATTEMPTS, resume_stuck_indexing

pytestmark = pytest.mark.django_db(transaction=True)


def work_off_the_queue():
    for entry in get_queue(Lane.DEFAULT).get_jobs():
        entry.func(*entry.args)


def add(client, source):
    return client.post(
        reverse("admin:repositories_repository_add"), {"name": "shop", "source": source}
    )


def test_the_admin_indexes_in_the_background(admin_client, shop_folder):
    add(admin_client, shop_folder)
    assert Repository.objects.get().status == IndexStatus.PENDING
    work_off_the_queue()
    assert Repository.objects.values_list("status", "file_count").get() == (IndexStatus.READY, 6)


def test_a_folder_that_does_not_exist_is_refused_in_the_form(admin_client, tmp_path):
    assert "neither a folder nor a git URL" in add(admin_client, tmp_path / "gone").text


def test_the_page_says_why_indexing_failed(admin_client, tmp_path):
    add(admin_client, (tmp_path / "gone").as_uri())
    work_off_the_queue()
    url = reverse("admin:repositories_repository_change", args=[Repository.objects.get().pk])
    assert "Cannot clone" in admin_client.get(url).text


def test_the_list_hides_a_token_in_a_url(admin_client):
    Repository.objects.create(name="shop", source="https://me:hunter2@127.0.0.1/shop.git")
    page = admin_client.get(reverse("admin:repositories_repository_changelist")).text
    assert "https://127.0.0.1/shop.git" in page
    assert "hunter2" not in page


def test_deleting_a_repository_deletes_its_index(admin_client, shop_repository, settings):
    url = reverse("admin:repositories_repository_delete", args=[shop_repository.pk])
    admin_client.post(url, {"post": "yes"})
    assert not IndexPart.objects.exists()
    assert not (settings.AGENTOPS_HOME / "indexes" / str(shop_repository.pk)).exists()


@pytest.mark.parametrize(
    ("status", "attempts", "outcome"),
    [
        (IndexStatus.PENDING, 0, IndexStatus.READY),
        (IndexStatus.PENDING, 1, IndexStatus.READY),
        (IndexStatus.INDEXING, 1, IndexStatus.READY),
        (IndexStatus.INDEXING, MOST_ATTEMPTS, IndexStatus.FAILED),
    ],
)
def test_lost_indexing_is_taken_up_again_but_not_for_ever(shop_folder, status, attempts, outcome):
    long_ago = timezone.now() - timedelta(hours=1)
    Repository.objects.create(
        name="shop", source=shop_folder, status=status, attempts=attempts, progressed_at=long_ago
    )
    resume_stuck_indexing()
    work_off_the_queue()
    assert Repository.objects.get().status == outcome


def test_a_lost_entry_is_replaced_within_seconds_and_never_doubled(admin_client, shop_folder):
    queue = get_queue(Lane.DEFAULT)
    add(admin_client, shop_folder)
    Repository.objects.update(progressed_at=timezone.now() - timedelta(seconds=10))
    resume_stuck_indexing()
    assert queue.count == 1

    queue.empty()
    resume_stuck_indexing()
    resume_stuck_indexing()

    assert queue.count == 1
    work_off_the_queue()
    assert Repository.objects.get().status == IndexStatus.READY
