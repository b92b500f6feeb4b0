from django.contrib.postgres.indexes import HashIndex
from django.contrib.postgres.operations import AddIndexConcurrently
from django.db import migrations, models


class Migration(migrations.Migration):
    atomic = False

    dependencies = [("jobs", "0015_store_item_writer")]

    operations = [
        AddIndexConcurrently(
            model_name="storeitem",
            index=models.Index(
                condition=models.Q(("written_by", ""), _negated=True),
                fields=["written_by"],
                name="store_item_writer",
            ),
        ),
        AddIndexConcurrently(
            model_name="storeitem",
            index=models.Index(
                condition=models.Q(("scope__startswith", "app:")),
                fields=["namespace", "key"],
                name="store_item_of_app_users",
            ),
        ),
        AddIndexConcurrently(
            model_name="thread",
            index=HashIndex(
                condition=models.Q(("app_user", ""), _negated=True),
                fields=["app_user"],
                name="thread_app_user",
            ),
        ),
    ]
