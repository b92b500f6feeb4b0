from django.db import migrations


class Migration(migrations.Migration):
    dependencies = [("dashboard", "0001_initial"), ("ledger", "0002_jobs_that_are_gone")]

    operations = [migrations.DeleteModel(name) for name in ("Rollup", "StaleHour", "Watermark")]
