from django.contrib.postgres.operations import AddIndexConcurrently
from django.db import migrations, models


class Migration(migrations.Migration):
    atomic = False

    dependencies = [("search", "0003_entry_times")]

    operations = [
        # An earlier try that was interrupted leaves an invalid one.
        migrations.RunSQL("DROP INDEX IF EXISTS entry_finished", migrations.RunSQL.noop),
        AddIndexConcurrently("entry", models.Index(name="entry_finished", fields=["finished_at"])),
    ]
