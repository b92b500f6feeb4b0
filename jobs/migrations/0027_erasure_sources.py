from django.contrib.postgres.fields import ArrayField
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("jobs", "0026_copied_row")]

    operations = [
        migrations.AddField(
            model_name="storeitem",
            name="job_id",
            field=models.UUIDField(blank=True, help_text="The job that last wrote it.", null=True),
        ),
        migrations.AddField(
            model_name="thread",
            name="copy_of",
            field=ArrayField(
                base_field=models.UUIDField(),
                blank=True,
                db_default=[],
                default=list,
                help_text="The thread that it was copied from, and that one's sources.",
                size=None,
            ),
        ),
    ]
