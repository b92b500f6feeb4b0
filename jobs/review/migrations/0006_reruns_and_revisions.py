import django.contrib.postgres.fields
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("review", "0005_corrected_calls_and_rule_owners"),
    ]

    operations = [
        migrations.AddField(
            model_name="independentreview",
            name="rerun",
            field=models.JSONField(blank=True, null=True),
        ),
        migrations.AddField(
            model_name="independentreview",
            name="revision",
            field=models.PositiveIntegerField(db_default=0, default=0),
        ),
        migrations.AlterField(
            model_name="reviewitem",
            name="reasons",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.CharField(
                    choices=[
                        ("low_confidence", "Low Confidence"),
                        ("agent_error", "Agent Error"),
                        ("budget", "Budget"),
                        ("thumbs_down", "Thumbs Down"),
                        ("low_score", "Low Score"),
                        ("manual", "Manual"),
                        ("rule", "Rule"),
                        ("rerun", "Rerun"),
                        ("disagreement", "Disagreement"),
                        ("withdrawn", "Withdrawn"),
                    ],
                    max_length=32,
                ),
                default=list,
                size=None,
            ),
        ),
    ]
