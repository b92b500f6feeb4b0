import pytest

from tests.releases.installation import read_json, recorded_releases, upgraded


def pytest_generate_tests(metafunc):
    if "site" in metafunc.fixturenames:
        releases = recorded_releases()
        assert releases, "No release is recorded, so nothing would be guarded."
        names = [release.name for release in releases]
        metafunc.parametrize("restored", releases, ids=names, indirect=True, scope="package")


def pytest_collection_modifyitems(items):
    """A module's `NEEDS` names a fact that releases from before its feature lack."""

    def applies(item):
        release = getattr(item, "callspec", None) and item.callspec.params.get("restored")
        needed = release and getattr(item.module, "NEEDS", None)
        return not needed or needed in read_json(release / "facts.json")

    items[:] = filter(applies, items)


@pytest.fixture(scope="package")
def restored(request):
    with upgraded(request.param) as site:
        yield site


@pytest.fixture
def site(restored):
    """This checkout, running on what a release stored. The tests of one release share it."""
    yield restored
    print(restored.stack.logs())  # pytest shows this only for a test that failed.
