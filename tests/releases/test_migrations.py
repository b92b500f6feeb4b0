"""A released migration is never edited or removed: installations have already run it."""

import pytest

from tests.releases.installation import read_json, recorded_releases
from tests.releases.migration_digests import digests


@pytest.mark.parametrize("release", recorded_releases(), ids=lambda release: release.name)
def test_the_released_migrations_are_as_they_were(release):
    recorded, now = read_json(release / "migrations.json"), digests()

    assert recorded
    assert [name for name in recorded if now.get(name) != recorded[name]] == []
