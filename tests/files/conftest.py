import pytest


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    """One path for all the examples of a property test."""
    return tmp_path_factory.mktemp("files") / "input.txt"
