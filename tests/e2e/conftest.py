import pytest

from tests.e2e.people import People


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
