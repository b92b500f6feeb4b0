"""Keeps a developer's own configuration out of tests and benchmarks."""

import os

OWN_PREFIXES = (
    "AGENTOPS_",
    "ANTHROPIC_",
    "DATABASE_URL",
    "DJANGO_",
    "EMAIL_",
    "GITHUB_",
    "LANGCHAIN_",
    "LANGSMITH_",
    "OPENAI_",
    "OTEL_",
    "PAGERDUTY_",
    "PG",
    "PROMETHEUS_",
    "REDIS_URL",
    "SLACK_",
)


def clean_environment(home):
    """This process's environment, with nothing that points the product at a real service."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(OWN_PREFIXES)}
    no_proxy = ",".join(filter(None, ["127.0.0.1,localhost", os.environ.get("no_proxy")]))
    return kept | {
        "AGENTOPS_HOME": str(home),
        "AGENTOPS_ENV_FILE": os.devnull,
        "AGENTOPS_EMBEDDED_FSYNC": "false",
        "DJANGO_SETTINGS_MODULE": "agentops_site.settings",
        "no_proxy": no_proxy,
    }


def isolate(home):
    environment = clean_environment(home)
    os.environ.clear()
    os.environ.update(environment)
