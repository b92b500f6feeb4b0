import json
from functools import partial

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.urls import reverse

from evals.models import Dataset
from jobs.errors import Forbidden
from jobs.runtime.inline import run_here
from jobs.services.control import cancel_job
from jobs.services.permissions import Caller
from jobs.services.replays import replay_job
from jobs.services.submission import submit_job
from jobs.triage.code.access import repositories_open_to
from jobs.triage.code.models import IndexStatus, Repository
from jobs.triage.github.models import GitHubRepository
from jobs.triage.spec import SPEC
from tests.support.fixtures_code import CRASH

URL = "https://github.com/acme/shop/issues/1"


@pytest.fixture
def limited(shop_on_github):
    Repository.objects.update(is_limited=True)
    return Repository.objects.get()


def test_a_repository_is_open_to_all_by_default(shop_repository, member):
    assert list(repositories_open_to(member)) == [shop_repository]


@pytest.mark.parametrize(
    "given",
    [
        {"repository": "shop", **CRASH},
        {"issue_url": URL},
        {"issue_url": URL.replace("acme", "ACME"), "repository": None, **CRASH},
        {"issue_url": URL, "repository": "shop"},
    ],
)
def test_only_admins_and_its_users_may_use_a_limited_one(limited, member, admin_user, given):
    SPEC.check_access(admin_user, given)
    with pytest.raises(Forbidden, match="member may not use"):
        SPEC.check_access(member, given)
    limited.users.add(member)
    SPEC.check_access(member, given)


def test_an_ambiguous_address_does_not_give_away_a_limited_name(shop_on_github, member):
    Repository.objects.create(name="hidden", source="https://github.com/acme/shop", is_limited=True)
    Repository.objects.filter(name="shop").update(source="https://github.com/acme/shop")
    GitHubRepository.objects.update(full_name="")
    with pytest.raises(Forbidden) as refusal:
        SPEC.check_access(member, {"issue_url": URL})
    assert "hidden" not in refusal.value.message
    SPEC.check_access(member, {"issue_url": URL, "repository": "shop"})


def test_the_form_offers_only_what_the_user_may_use(limited, reviewer_client):
    page = reviewer_client.get(reverse("admin:jobs_job_add"), {"graph": "triage"})
    assert not page.context["form"].fields["repository"].queryset


@pytest.mark.django_db(transaction=True)
def test_a_job_does_not_outlive_its_owners_access(shop_repository, member):
    job = submit_job(caller=Caller(member), input={"repository": "shop", **CRASH}, deliver=False)
    Repository.objects.update(is_limited=True)
    job = run_here(job.pk)
    assert (job.status, job.output) == ("failed", None)
    assert "may not use" in job.error_message


def test_an_admin_limits_it_without_indexing_it_again(admin_client, shop_repository, member):
    url = reverse("admin:repositories_repository_change", args=[shop_repository.pk])
    form = {"source": shop_repository.source, "users": [member.pk]}
    form |= {"label_mapping-TOTAL_FORMS": 0, "label_mapping-INITIAL_FORMS": 0}
    assert "Tick this" in admin_client.post(url, form).text

    admin_client.post(url, form | {"is_limited": "on"})

    stored = Repository.objects.get(is_limited=True, users=member)
    assert stored.status == IndexStatus.READY


def test_the_api_refuses_before_anything_is_fetched(limited, github, api, member):
    github.add_issue("acme/shop", **CRASH)
    submit = partial(api.post, "/jobs", {"input": {"issue_url": URL}}, format="json")
    assert (submit().status_code, github.requests) == (403, [])
    limited.users.add(member)
    assert submit().status_code == 202


def test_nobody_reads_it_by_replaying_anothers_job(limited, member, reviewer):
    limited.users.add(member)
    job = submit_job(caller=Caller(member), input={"repository": "shop", **CRASH}, deliver=False)
    cancel_job(job_id=job.pk, caller=Caller(member))
    with pytest.raises(Forbidden, match="rita may not use"):
        replay_job(job_id=job.pk, caller=Caller(reviewer))


def test_a_reviewer_cannot_read_a_limited_ones_issue_through_an_example(limited, reviewer_client):
    dataset = Dataset.objects.create(name="mine", graph="triage")
    given = json.dumps({"issue_url": URL})
    example = {"dataset": dataset.pk, "key": "one", "input": given}
    file = SimpleUploadedFile("rows.jsonl", f'{{"input": {given}}}'.encode())

    added = reviewer_client.post("/admin/evals/example/add/", example)
    imported = reviewer_client.post(
        "/admin/evals/dataset/import/", {"name": "mine", "graph": "triage", "file": file}
    )

    assert "may not use the repository" in added.text
    assert "may not use the repository" in imported.text
    assert not dataset.examples.exists()
