from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("repositories", "0002_access_and_coverage"),
    ]

    operations = [
        migrations.AddField(
            model_name="repository",
            name="changed_at",
            field=models.DateTimeField(blank=True, editable=False, null=True),
        ),
    ]
