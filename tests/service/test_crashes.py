import os
import resource
import subprocess
import time

import pytest
from support.broker import private_broker
from support.kills import DEVICES, stream, trial
from support.service import Service, Topic, fetch, free_address, history, ids, progress, rows, waves, write_devices


@pytest.mark.parametrize(
    ("flags", "processes", "compact"),
    [
        ((), (1,), True),
        (("--engine", "rounds", "--key-by-device"), (1, 2), False),
        (("--client", "confluent"), (1, 2), False),
    ],
    ids=["hold-with-compaction", "rounds-rescaled", "confluent-rescaled"],
)
def test_kills_leave_the_rows_of_an_undisturbed_run(readings_topic, tmp_path, flags, processes, compact):
    assert trial(readings_topic, tmp_path, kills=5, seed=1, flags=flags, processes=processes, compact=compact) == 4


@pytest.mark.parametrize(("engine", "later"), [("settled", ()), ("rounds", ("--key-by-device",))])
def test_sigterm_keeps_open_ticks_open(service, assert_as_replayed, engine, later):
    readings = waves(ids(24), range(8))
    service.topic.send(readings[:130])
    service.start("--engine", engine).wait_for(received=130, ticks=3)
    service.stop()
    counts = progress(service.out)
    assert counts["ticks"] < 6
    assert counts["open"] == 130 - 24 * counts["ticks"]

    service.topic.send(readings[130:])
    service.drain("--engine", engine, *later)
    assert_as_replayed(service.out, readings, "--engine", engine)


def test_a_broker_restart_is_neither_idleness_nor_loss(tmp_path, topic):
    devices, http = write_devices(tmp_path / "devices.csv", DEVICES), free_address()
    with private_broker() as broker:
        feed = Topic(broker.address, topic).create()
        feed.send(stream(range(20)))
        with (
            Service(feed, devices, tmp_path / "python", "--http", http) as python,
            Service(feed, devices, tmp_path / "confluent", "--client", "confluent") as confluent,
        ):
            python.start()
            confluent.start("--samples-topic", "other")
            for service in (python, confluent):
                service.wait_for(ticks=15)
            broker.stop()
            python.wait(lambda: fetch(http, "/healthz") == (503, "the broker does not answer\n"))
            broker.start()
            feed.send(stream(range(20, 40)))
            for service in (python, confluent):
                service.wait_for(ticks=35)
                assert "The broker answers again" in service.stop().log
            python.drain()
            confluent.drain("--samples-topic", "other")
        calm = Service(feed, devices, tmp_path / "calm", "--samples-topic", "calm").drain()
        assert history(python.out) == history(confluent.out) == history(calm.out)
        assert len(set(feed.samples())) == len(rows(calm.out, "samples"))


@pytest.fixture
def small_disk(tmp_path):
    """A real file system that can fill up, or None where we may not mount one."""
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", disk]
    if os.geteuid() or subprocess.run(mount, capture_output=True).returncode:
        yield None
    else:
        yield disk
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_that_is_freed_costs_nothing(readings_topic, tmp_path, small_disk):
    devices = write_devices(tmp_path / "devices.csv", DEVICES)
    with Service(readings_topic, devices, (small_disk or tmp_path) / "full") as service:
        # Room for nothing, and room for a part of a commit.
        for number, room in enumerate((0, 20_000)):
            readings_topic.send(stream(range(number * 30, number * 30 + 10)))
            service.start(stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).wait_for(ticks=number * 30 + 5)
            if small_disk:
                space = os.statvfs(small_disk)
                with (small_disk / "ballast").open("wb", 0) as ballast:
                    ballast.write(bytes(space.f_bavail * space.f_bsize - room))
            else:
                resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (room, room))
            time.sleep(0.1)
            readings_topic.send(stream(range(number * 30 + 10, number * 30 + 30)))
            said, _ = service.process.communicate(timeout=60)
            assert service.process.returncode == 1
            assert "free some space" in said.splitlines()[-1], said
            assert "Traceback" not in said
            if small_disk:
                (small_disk / "ballast").unlink()
        service.drain()
    calm = Service(readings_topic, devices, tmp_path / "calm").drain()
    assert history(service.out) == history(calm.out)
