import pytest
from django.test import Client

from jobs.triage.github.models import GitHubRepository
from tests.fakes.github import GitHubServer, delivery


@pytest.fixture
def github(settings, monkeypatch):
    """The only GitHub that this process and its children know."""
    with GitHubServer() as server:
        for name, value in server.env.items():
            setattr(settings, name, value)
            monkeypatch.setenv(name, value)
        yield server


@pytest.fixture
def shop_on_github(github, shop_repository):
    """The shop, known on GitHub as acme/shop. Posting is off."""
    GitHubRepository.objects.filter(repository=shop_repository).update(full_name="acme/shop")
    return GitHubRepository.objects.get(repository=shop_repository)


@pytest.fixture
def send_webhook(github, db):
    def send(payload, **options):
        body, headers = delivery(payload, **options)
        content_type = headers.pop("Content-Type")
        client = Client(enforce_csrf_checks=True)
        return client.post("/webhooks/github", body, content_type, headers=headers)

    return send
