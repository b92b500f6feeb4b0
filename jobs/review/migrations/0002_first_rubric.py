from typing import Any

from django.db import migrations

RUBRIC = {
    "accuracy": "1: wrong or misleading. 3: partly right. 5: right in all that matters.",
    "evidence": "1: claims without support. 3: some support. 5: every claim can be checked.",
    "usefulness": "1: no help. 3: a starting point. 5: ready to act on as it is.",
}


def add_rubric(apps: Any, schema_editor: Any) -> None:
    criteria = apps.get_model("review", "Criterion").objects
    for position, (key, guidance) in enumerate(RUBRIC.items(), 1):
        criteria.create(key=key, name=key.title(), guidance=guidance, position=position)


class Migration(migrations.Migration):
    dependencies = [("review", "0001_initial")]
    operations = [migrations.RunPython(add_rubric, migrations.RunPython.noop)]
