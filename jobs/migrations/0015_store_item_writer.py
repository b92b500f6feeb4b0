from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("jobs", "0014_store_of_each_app_user")]

    operations = [
        migrations.AddField(
            model_name="storeitem",
            name="written_by",
            field=models.CharField(
                blank=True,
                db_default="",
                help_text="The scope of a shared item's writer.",
                max_length=64,
            ),
        ),
    ]
