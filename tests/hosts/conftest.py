import pytest

from deploy.testbed.hosts import missing_requirement


@pytest.fixture(scope="session", autouse=True)
def _hosts_can_be_made():
    if reason := missing_requirement():
        pytest.skip(reason)
