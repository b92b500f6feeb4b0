from importlib import import_module

import pytest
from django.apps import apps
from opentelemetry.metrics import NoOpMeterProvider

from observability import quality
from observability.alerts.models import Rule
from observability.metrics.instruments import use_provider
from tests.fakes.alert_services import PagerDutyServer, SlackServer
from tests.fakes.smtp import SmtpServer


@pytest.fixture(autouse=True)
def _no_metrics():
    use_provider(NoOpMeterProvider())


@pytest.fixture
def slack(settings):
    with SlackServer() as server:
        settings.SLACK_WEBHOOK_URL = server.env["SLACK_WEBHOOK_URL"]
        yield server


@pytest.fixture
def pagerduty(settings):
    with PagerDutyServer() as server:
        for name, value in server.env.items():
            setattr(settings, name, value)
        yield server


@pytest.fixture
def smtp(settings):
    with SmtpServer() as server:
        settings.AGENTOPS_EMAIL_IS_SET = True
        settings.AGENTOPS_ALERT_EMAILS = ["ops@example.com"]
        settings.EMAIL_BACKEND = "django.core.mail.backends.smtp.EmailBackend"
        settings.EMAIL_HOST, settings.EMAIL_PORT = "127.0.0.1", server.port
        yield server


@pytest.fixture
def shipped_rules(db):
    """By name. An earlier test that used real transactions has emptied the table."""
    Rule.objects.all().delete()
    import_module("observability.alerts.migrations.0002_shipped_rules").add_rules(apps, None)
    return Rule.objects.in_bulk(field_name="name")


@pytest.fixture
def judged(monkeypatch):
    """The 7-day quality of each graph, for a test to fill in."""
    by_graph = {}
    monkeypatch.setattr(quality, "_sources", [lambda at: by_graph])
    return by_graph
