import pytest

from agentops_site.access.roles import Role, ensure_user
from agentops_site.access.tokens import issue_token
from tests.support.stack import Stack


@pytest.fixture
def stack(transactional_db, embedded_servers):
    """Real processes on the test database, so that the test can use the ORM beside them."""
    with Stack(servers=embedded_servers) as stack:
        _, stack.token = issue_token(user=ensure_user(username="tester", role=Role.MEMBER))
        yield stack
        print(stack.logs())  # pytest shows this only for a test that failed.
    embedded_servers.revive()
