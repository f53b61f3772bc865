import pytest

from tests.support.reference import read_cases


@pytest.fixture(scope="session")
def cases(shared):
    return read_cases(shared / "cases" / "two_body.csv")
