from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("jobs", "0028_erasure_indexes"),
    ]

    operations = [
        migrations.AddField(
            model_name="thread",
            name="state_bytes",
            field=models.PositiveBigIntegerField(blank=True, null=True),
        ),
    ]
