from django.db import migrations, models

# The scheduler goes through the stored jobs, so this takes no longer for a million. It stems their
# words anew, and enters them in the ledger.
BEGIN_SWEEP = """
DELETE FROM search_sweep;
INSERT INTO search_sweep (created_before) SELECT NULL WHERE EXISTS (SELECT FROM jobs_job)
"""


class Migration(migrations.Migration):
    dependencies = [("search", "0002_watch_jobs")]

    operations = [
        migrations.RemoveField("sweep", "is_first"),
        migrations.AddField("entry", "created_at", models.DateTimeField(null=True)),
        migrations.AddField("entry", "finished_at", models.DateTimeField(null=True)),
        migrations.RunSQL(BEGIN_SWEEP, migrations.RunSQL.noop),
    ]
