from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("ledger", "0002_jobs_that_are_gone"),
    ]

    operations = [
        migrations.AddField(
            model_name="entry",
            name="is_hindered",
            field=models.BooleanField(
                db_default=False,
                default=False,
                help_text="Its budget held up or changed a model call.",
            ),
        ),
        migrations.AddIndex(
            model_name="entry",
            index=models.Index(
                condition=models.Q(("is_hindered", True)),
                fields=["finished_at"],
                name="ledger_hindered",
            ),
        ),
    ]
