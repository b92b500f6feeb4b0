from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("jobs", "0017_budget_effects"),
    ]

    operations = [
        migrations.AddField(
            model_name="thread",
            name="has_steps_left",
            field=models.BooleanField(db_default=True, default=False),
        ),
    ]
