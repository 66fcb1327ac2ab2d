import os

import pytest
from support.cluster import Cluster, private_cluster


@pytest.fixture(scope="session")
def _session_cluster():
    if folder := os.environ.get("TEST_KAFKA_CLUSTER"):
        yield Cluster(folder)
    else:
        with private_cluster() as started:
            yield started


@pytest.fixture
def cluster(_session_cluster):
    """Three brokers that are well, whatever the test before did to them. Tests that share it cannot run at once."""
    _session_cluster.heal()
    return _session_cluster
