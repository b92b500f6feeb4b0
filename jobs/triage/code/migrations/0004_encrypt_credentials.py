from typing import Any

from django.db import migrations

from jobs.triage.code.source_field import SourceField


def encrypt_credentials(apps: Any, schema_editor: Any) -> None:
    for repository in apps.get_model("repositories", "Repository").objects.filter(
        source__contains="@"
    ):
        repository.save(update_fields=["source"])


class Migration(migrations.Migration):
    dependencies = [("repositories", "0003_changed_at")]

    operations = [
        migrations.AlterField(
            model_name="repository",
            name="source",
            field=SourceField(help_text="A git URL, or a folder on the worker.", max_length=1000),
        ),
        migrations.RunPython(encrypt_credentials),
    ]
