from django.db import migrations

# A namespace that holds two known identities could be either's, so its items stay unassigned.
ASSIGN_ITEMS = """
WITH known AS (
    SELECT app_user FROM jobs_job UNION SELECT app_user FROM jobs_thread
    UNION SELECT app_user FROM jobs_assistant UNION SELECT app_user FROM jobs_cron
), owners AS (
    SELECT item.id, min(known.app_user) AS app_user
    FROM jobs_storeitem item
    CROSS JOIN unnest(string_to_array(item.namespace, '.')) AS label
    JOIN known ON known.app_user COLLATE "C" = label AND label <> ''
    WHERE item.scope = 'app'
    GROUP BY item.id
    HAVING count(DISTINCT known.app_user) = 1
)
UPDATE jobs_storeitem item
SET scope = 'app:' || left(encode(sha256(convert_to(owners.app_user, 'UTF8')), 'hex'), 60)
FROM owners WHERE owners.id = item.id
"""


class Migration(migrations.Migration):
    dependencies = [("jobs", "0013_app_user_queue_index")]

    operations = [migrations.RunSQL(ASSIGN_ITEMS)]
