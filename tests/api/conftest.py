import pytest


@pytest.fixture
def http(service):
    return service.http


@pytest.fixture(scope="module")
def keys(keyed_service):
    """A client of the keyed service for each of its two keys."""
    with keyed_service.client("secret-a") as a, keyed_service.client("secret-b") as b:
        yield a, b
