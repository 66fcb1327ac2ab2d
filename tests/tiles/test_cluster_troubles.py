"""Each thing that can go wrong with a cluster gets its true message, or does no harm."""

import os
import resource
import signal
import socket
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path

import pytest
from support.service import Service, fetch, free_address, ids, waves, write_devices, write_readings

DEVICES = ids(24)
MEDDLING = Path(__file__).parents[1] / "support" / "meddling.py"


class Cluster:
    def __init__(self, services):
        self.services, self.topic = services, services[0].topic
        self.addresses, self.http = [free_address() for _ in services], free_address()
        self.topic.send(waves(DEVICES, range(6)))

    def start(self, number, *flags, **options):
        place = "--process-id", number, "--addresses", ",".join(self.addresses), "--idle", "1h"
        return self.services[number].start(*place, *(("--http", self.http) * (number == 0)), *flags, **options)

    def form(self, *flags):
        started = [self.start(number, *flags) for number in range(len(self.services))]
        started[0].wait_for(ticks=3)
        return started

    def wait_for_health(self, status):
        return self.services[0].wait(lambda: (answer := fetch(self.http, "/healthz"))[0] == status and answer[1])


@pytest.fixture
def cluster(readings_topic, tmp_path):
    devices = write_devices(tmp_path / "devices.csv", DEVICES)
    with ExitStack() as stack:
        yield lambda size: Cluster(
            [stack.enter_context(Service(readings_topic, devices, tmp_path / "out")) for _ in range(size)]
        )


def last_words(service, status=1):
    return service.finish(status, seconds=30).log.splitlines()[-1]


def says(service, text):
    service.wait(lambda: text in service.log)


@pytest.mark.parametrize(("victim", "workers"), [(0, 1), (2, 2)])
def test_all_name_the_process_that_was_killed(cluster, victim, workers):
    services = (formed := cluster(3)).form("--workers", workers)
    services.pop(victim).kill()
    for service in services:
        assert f"Process {victim} at {formed.addresses[victim]} was killed" in last_words(service)


def test_a_failed_flow_ends_the_process_without_shutting_python_down(spacefluid, tmp_path):
    write_devices(tmp_path / "devices.csv", DEVICES)
    write_readings(tmp_path / "readings.csv", waves(DEVICES, range(2)))
    line = "replay readings.csv --devices devices.csv --tick 1m --tolerance 5 --workers 2 --out out"
    done = spacefluid(*line.split(), script=MEDDLING, env={"MEDDLE": "teardown"}, cwd=tmp_path, check=False)
    assert "timely communication error" in done.stderr
    assert done.returncode == 1


def test_all_name_a_failed_write_of_the_recovery_state(cluster):
    first, other = (formed := cluster(2)).form("--workers", 2)
    # Room for the log and the cards, and none for the store, which is larger already.
    resource.prlimit(first.process.pid, resource.RLIMIT_FSIZE, (8192, 8192))
    assert "The recovery state" in last_words(first)
    assert f"Process 0 at {formed.addresses[0]} has failed: The recovery state" in last_words(other)


def test_a_process_that_disagrees_is_refused_and_the_first_waits_for_a_right_one(cluster):
    first = (formed := cluster(2)).start(0)
    assert "--workers is 2 here, but 1 on process 0" in last_words(formed.start(1, "--workers", 2), 2)
    says(first, f"Waiting for process 1 at {formed.addresses[1]} to join. It gave up: --workers is 2")
    newer = formed.start(1, script=MEDDLING, env=os.environ | {"MEDDLE": "version"})
    assert f"This is spacefluid 9.9.9, but process 0 has {version('spacefluid')};" in last_words(newer, 2)
    right, formed.addresses[0] = formed.addresses[0], free_address()
    assert f"--addresses is {','.join(formed.addresses)} here" in last_words(formed.start(1), 2)
    formed.addresses[0] = right
    formed.start(1)
    first.wait_for(ticks=3)


def test_an_address_that_is_taken_is_named_before_any_wait(cluster):
    formed = cluster(2)
    with socket.create_server(("127.0.0.1", int(formed.addresses[1].rpartition(":")[2]))):
        said = last_words(other := formed.start(1))
    assert f"cannot listen on {formed.addresses[1]}: Address already in use" in said
    assert "Waiting" not in other.log


def test_a_process_that_cannot_be_reached_is_named(cluster):
    first = (formed := cluster(2)).start(0)
    other = formed.start(1, script=MEDDLING, env=os.environ | {"MEDDLE": "firewall"})
    says(other, f"Cannot connect to process 0 at {formed.addresses[0]}, which is running")
    says(first, f"Waiting for process 1 at {formed.addresses[1]} to reach the others")
    other.stop()
    first.finish(seconds=10)


def test_probes_do_not_end_a_waiting_process(cluster):
    first = (formed := cluster(2)).start(0)
    says(first, "Waiting for process 1")
    host, _, port = formed.addresses[0].rpartition(":")
    for sent in b"", b"GET / HTTP/1.0\r\n\r\n":
        with socket.create_connection((host, int(port))) as probe:
            probe.sendall(sent)
    formed.start(1)
    first.wait_for(ticks=3)


def test_a_frozen_process_is_named_until_it_thaws(cluster):
    first, other = (formed := cluster(2)).form()
    other.process.send_signal(signal.SIGSTOP)
    problem = f"process 1 at {formed.addresses[1]} does not answer, and the others wait for it"
    assert formed.wait_for_health(503) == f"{problem}\n"
    says(first, problem)
    other.process.send_signal(signal.SIGCONT)
    formed.topic.send(waves(DEVICES, range(6, 12)))
    first.wait_for(ticks=9)
    formed.wait_for_health(200)


@pytest.mark.parametrize("told", [0, 1])
def test_a_stop_during_a_long_step_ends_all_with_status_0(cluster, told):
    formed = cluster(2)
    services = [
        formed.start(number, "--workers", 2, script=MEDDLING, env=os.environ | {"MEDDLE": "slow"}) for number in (0, 1)
    ]
    services[0].wait(lambda: any("a long step" in service.log for service in services))
    services[told].process.terminate()
    for service in services:
        service.finish(seconds=20)


def test_a_clock_that_is_set_back_on_any_process_is_named(cluster):
    first = (formed := cluster(2)).start(0)
    other = formed.start(1, script=MEDDLING, env=os.environ | {"MEDDLE": "clock"})
    first.wait_for(ticks=3)
    other.process.send_signal(signal.SIGUSR1)
    assert f"process 1 at {formed.addresses[1]}: the clock was set back" in formed.wait_for_health(503)
    says(other, "The flow is held up: the clock was set back")
    other.process.send_signal(signal.SIGUSR1)
    formed.wait_for_health(200)
