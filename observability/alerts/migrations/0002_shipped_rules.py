from typing import Any

from django.db import migrations

RULES: list[dict[str, Any]] = [
    {"name": "quality", "kind": "quality", "threshold": "3.5", "channels": ["slack"]},
    {
        "name": "costly job",
        "kind": "costly_job",
        "threshold": "0.20",
        "window_minutes": 15,
        "channels": ["slack", "email"],
    },
    {
        "name": "error spike",
        "kind": "error_rate",
        "threshold": 10,
        "min_sample": 10,
        "severity": "critical",
        "channels": ["pagerduty"],
    },
    {
        "name": "slow job",
        "kind": "slow_job",
        "threshold": 300,
        "window_minutes": 15,
        "severity": "info",
        "tag": "slow",
    },
    {
        "name": "stalled",
        "kind": "stalled",
        "threshold": 20,
        "severity": "critical",
        "channels": ["pagerduty"],
    },
    {
        "name": "needs a person: question",
        "kind": "question_deadline",
        "threshold": 300,
        "channels": ["slack"],
    },
    {
        "name": "needs a person: review",
        "kind": "review_wait",
        "threshold": 24,
        "channels": ["slack"],
    },
]


def add_rules(apps: Any, schema_editor: Any) -> None:
    for rule in RULES:
        apps.get_model("alerts", "Rule").objects.get_or_create(name=rule["name"], defaults=rule)


class Migration(migrations.Migration):
    dependencies = (("alerts", "0001_initial"),)
    operations = (migrations.RunPython(add_rules, migrations.RunPython.noop),)
