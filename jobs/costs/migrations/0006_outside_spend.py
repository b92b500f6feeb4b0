from decimal import Decimal

from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("costs", "0005_mend_stored_caps"),
    ]

    operations = [
        migrations.CreateModel(
            name="OutsideSpend",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("day", models.DateField()),
                (
                    "source",
                    models.CharField(blank=True, max_length=200, verbose_name="called from"),
                ),
                ("model", models.CharField(blank=True, max_length=200)),
                ("calls", models.PositiveBigIntegerField(default=0)),
                ("unpriced_calls", models.PositiveBigIntegerField(default=0)),
                ("tokens", models.PositiveBigIntegerField(default=0)),
                (
                    "cost_usd",
                    models.DecimalField(
                        decimal_places=12,
                        default=Decimal("0"),
                        help_text="With estimates.",
                        max_digits=24,
                    ),
                ),
            ],
            options={
                "verbose_name": "spend outside jobs",
                "verbose_name_plural": "spend outside jobs",
                "ordering": ("-day", "source", "model"),
                "constraints": [
                    models.UniqueConstraint(
                        fields=("day", "source", "model"), name="outside_spend_once"
                    )
                ],
            },
        ),
    ]
