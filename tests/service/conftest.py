import pytest
from support.service import Service, Topic, history, ids, write_devices, write_readings


@pytest.fixture
def readings_topic(broker, topic):
    return Topic(broker.address, topic).create()


@pytest.fixture
def devices(tmp_path):
    return write_devices(tmp_path / "devices.csv", ids(24))


@pytest.fixture
def service(readings_topic, devices, tmp_path):
    with Service(readings_topic, devices, tmp_path / "out") as service:
        yield service


@pytest.fixture
def assert_as_replayed(spacefluid, devices, tmp_path):
    """The folder holds the regions that a replay of these readings gives."""

    def compare(folder, readings, *flags):
        file, out = write_readings(tmp_path / "readings.csv", readings), tmp_path / "replayed"
        spacefluid("replay", file, "--devices", devices, "--tick", "1m", "--tolerance", 5, "--out", out, *flags)
        expected = history(out, ["assignments", "samples"])
        assert expected["samples"]
        assert history(folder, expected) == expected

    return compare
