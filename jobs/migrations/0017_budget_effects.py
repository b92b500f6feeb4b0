from decimal import Decimal

import django.core.validators
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("jobs", "0016_app_user_indexes"),
    ]

    operations = [
        migrations.CreateModel(
            name="GraphBudget",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("graph", models.CharField(max_length=100, unique=True)),
                (
                    "default_usd",
                    models.DecimalField(
                        decimal_places=6,
                        help_text="For each new job that names no budget, and whose owner has no default.",
                        max_digits=10,
                        validators=[django.core.validators.MinValueValidator(Decimal("0"))],
                        verbose_name="default budget (USD)",
                    ),
                ),
                ("changed_at", models.DateTimeField(auto_now=True)),
            ],
            options={
                "ordering": ("graph",),
            },
        ),
        migrations.AddField(
            model_name="job",
            name="thinking_reduced",
            field=models.BooleanField(
                db_default=False, default=False, help_text="The budget lowered a model's thinking."
            ),
        ),
        migrations.AddField(
            model_name="span",
            name="budget_effects",
            field=models.JSONField(blank=True, help_text="`BudgetEffects`, if any.", null=True),
        ),
    ]
