"""The device table on a compacted topic, against the same table as a file."""

import json

import pytest
from support.service import Service, Topic, fetch, free_address, history, ids, progress, rows, waves


class Registry:
    """Keeps a topic and a file in step."""

    def __init__(self, address, name, file):
        self.topic, self.file, self.devices = Topic(address, name), file, {}

    def create(self):
        with self.topic.admin() as admin:
            layout = {"num_partitions": 2, "replication_factor": 1, "configs": {"cleanup.policy": "compact"}}
            admin.create_topics({self.topic.name: layout})

    def send(self, messages):
        with self.topic.producer() as producer:
            for key, value in messages.items():
                encoded = value if value is None or isinstance(value, bytes) else json.dumps(value).encode()
                producer.send(self.topic.name, encoded, key=key.encode()).get()

    def edit(self, changes):
        self.send({name: at and {"place": {"x": at[0], "y": at[1]}, "floor": 2} for name, at in changes.items()})
        self.devices = {name: at for name, at in (self.devices | changes).items() if at}
        self.file.write_text(
            "device_id,x,y,floor\n" + "".join(f"{n},{x},{y},2\n" for n, (x, y) in self.devices.items())
        )


@pytest.fixture
def registry(broker, topic, tmp_path):
    return Registry(broker.address, f"{topic}.devices", tmp_path / "devices.csv")


@pytest.fixture
def service(broker, topic, registry, tmp_path):
    readings = Topic(broker.address, topic).create()
    with Service(readings, None, tmp_path / "out", "--devices-topic", registry.topic.name) as service:
        yield service


def grid(count):
    return {name: (number % 4, number // 4) for number, name in enumerate(ids(count))}


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
def test_moves_arrivals_and_tombstones_give_the_rows_of_an_edited_file(registry, service, tmp_path, client):
    registry.create()
    by_file = Service(service.topic, registry.file, tmp_path / "file", "--samples-topic", f"{service.topic.name}.file")
    for number, changes in enumerate([grid(12), {"d003": (9, 9), "d004": None, "d020": (1.5, 1.5)}]):
        registry.edit(changes)
        service.topic.send(waves(registry.devices, range(4 * number, 4 * number + 4)))
        service.drain("--client", client)
        by_file.drain()
    assert [row["device_id"] for row in rows(service.out, "devices") if row["removed"]] == ["d004"]
    assert history(service.out) == history(by_file.out)


def test_a_running_service_takes_changes_and_passes_over_bad_messages(registry, service):
    assert "does not exist; check --devices-topic" in service.drain(expected=2).log
    registry.create()
    registry.edit(grid(8))
    address = free_address()
    service.start("--http", address).wait(lambda: "Reading" in service.log)
    registry.send({"d001": b"{", "d002": {"x": "far", "y": 1}, "d003": {"lat": 1, "lon": 1}, "d004": {"floor": 1}})
    registry.edit({"d030": (2, 2)})
    service.wait(lambda: "Read the edited fleet: 9 devices" in service.log and service.log.count("passed over") == 4)
    assert "spacefluid_fleet_edit_broken 1.0" in fetch(address, "/metrics")[1]
    registry.edit(grid(8))
    service.wait(lambda: "spacefluid_fleet_edit_broken 0.0" in fetch(address, "/metrics")[1])
    service.topic.send(waves(registry.devices, range(2)))
    service.stop().drain()
    assert (progress(service.out)["used"], progress(service.out)["rejected"]) == (18, {})
