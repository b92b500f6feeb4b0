from django.db import migrations

# They held only jobs that exist, and the ledger is filled from those.
DELETED = ("Report", "CountedJob", "KeptFilter", "Sighting", "Total", "WindowEnd")


class Migration(migrations.Migration):
    dependencies = [("reports", "0003_kept_filters_with_columns")]

    operations = [
        *(migrations.DeleteModel(name) for name in DELETED),
        migrations.CreateModel(
            name="Report",
            fields=[],
            options={"proxy": True, "default_permissions": (), "indexes": [], "constraints": []},
            bases=("reports.deploy",),
        ),
    ]
