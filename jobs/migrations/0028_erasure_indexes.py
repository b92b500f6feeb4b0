from django.contrib.postgres.indexes import GinIndex
from django.contrib.postgres.operations import AddIndexConcurrently
from django.db import migrations, models


class Migration(migrations.Migration):
    atomic = False

    dependencies = [("jobs", "0027_erasure_sources")]

    operations = [
        AddIndexConcurrently(
            model_name="storeitem",
            index=models.Index(
                condition=models.Q(("job_id__isnull", False)),
                fields=["job_id"],
                name="store_item_job",
            ),
        ),
        AddIndexConcurrently(
            model_name="thread",
            index=GinIndex(
                condition=models.Q(("copy_of", []), _negated=True),
                fields=["copy_of"],
                name="thread_copy_of",
            ),
        ),
    ]
