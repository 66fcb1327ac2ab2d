import pytest
from support.service import Topic


@pytest.fixture
def readings_topic(broker, topic):
    return Topic(broker.address, topic).create()
