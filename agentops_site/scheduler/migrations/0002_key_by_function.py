from typing import Any

from django.db import migrations


def drop_modules(apps: Any, schema_editor: Any) -> None:
    """Where a function has rows under two modules, the one that owes the most stays."""
    runs = apps.get_model("scheduler", "DailyRun").objects
    for run in list(runs.order_by("-due_at")):
        runs.filter(task=run.task).delete()
        run.task = run.task.rpartition(".")[2]
        run.save()


class Migration(migrations.Migration):
    dependencies = (("scheduler", "0001_initial"),)
    operations = (migrations.RunPython(drop_modules, migrations.RunPython.noop),)
