import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.people import People
from tests.support.world import World

# The same examples on every run, and no deadline, so that no test depends on luck or speed.
settings.register_profile(
    "steady", deadline=None, derandomize=True, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("steady")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Fails a skipped test in CI, which must run every test with the tools and privileges that it needs."""
    report = yield
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"CI may skip no test. {report.longrepr[2]}"
    return report


@pytest.fixture
def world(tmp_path):
    with World(tmp_path) as world:
        yield world


@pytest.fixture
def sealed_world(tmp_path):
    with World(tmp_path, sealed=True) as world:
        yield world


@pytest.fixture(params=[False, True], ids=["plain", "sealed"])
def any_world(tmp_path, request):
    with World(tmp_path, sealed=request.param) as world:
        yield world


@pytest.fixture(autouse=True)
def no_real_home(monkeypatch):
    monkeypatch.setenv("WILLOWD_HOME", os.devnull)


@pytest.fixture
def people(tmp_path):
    with People(tmp_path) as people:
        yield people


@pytest.fixture
def alice(people):
    return people.add("alice")


@pytest.fixture
def bob(people):
    return people.add("bob")
