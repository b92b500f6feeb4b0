"""Empties the database after a test that commits, at a fraction of the cost of Django's `flush`.

That truncates every table, used or not, and then makes every permission anew.
"""

import pytest
from django.apps import apps
from django.db import connection
from django.test import TransactionTestCase

from agentops_site.access.roles import grant_reviewer_permissions

# Only a migration writes these.
KEPT = {"auth_permission", "django_content_type"}
USED = "SELECT name FROM unnest(%s::text[]) name WHERE pg_relation_size(to_regclass(name)) > 0"


@pytest.fixture(scope="session", autouse=True)
def _quick_flush():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TransactionTestCase, "_fixture_teardown", lambda test: _empty_tables())
        yield


def _empty_tables():
    tables = set(connection.introspection.django_table_names()) - KEPT
    with connection.cursor() as cursor:
        if used := [name for (name,) in cursor.execute(USED, [sorted(tables)]).fetchall()]:
            cursor.execute(f"TRUNCATE {', '.join(used)} CASCADE")
    for app in apps.get_app_configs():
        grant_reviewer_permissions(app)
