import django.contrib.postgres.fields
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("reports", "0002_kept_filters_and_deploys"),
    ]

    operations = [
        migrations.AddField(
            model_name="keptfilter",
            name="columns",
            field=models.JSONField(default=dict, help_text="See `jobs.search.filters.Selection`."),
        ),
        migrations.AddField(
            model_name="keptfilter",
            name="key",
            field=models.BigIntegerField(
                help_text="A digest of the next two. Null once it is given up.",
                null=True,
                unique=True,
            ),
        ),
        migrations.AddField(
            model_name="keptfilter",
            name="pool",
            field=models.TextField(
                blank=True, help_text="Only filters of one pool push each other out."
            ),
        ),
        migrations.AlterField(
            model_name="keptfilter",
            name="terms",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.BigIntegerField(), default=list, size=None
            ),
        ),
    ]
