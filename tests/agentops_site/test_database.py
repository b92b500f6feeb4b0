import pytest
from django.contrib.auth.models import User
from django.db import connection


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("kill", [False, True])
def test_first_query_after_a_restart_of_postgres_succeeds(embedded_servers, kill):
    User.objects.create(username="kept")
    connection.close()

    embedded_servers.postgres.restart(kill=kill)

    assert User.objects.get().username == "kept"
