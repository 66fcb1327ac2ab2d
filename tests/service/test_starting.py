"""A device table that never ends stands in for a fleet that takes minutes to link."""

import os
from contextlib import suppress

import pytest
from support.service import Service, Topic, free_address


@pytest.fixture
def endless_table(tmp_path):
    os.mkfifo(path := tmp_path / "endless.csv")
    return path


def test_a_slow_fleet_does_not_delay_word_of_an_unreachable_broker(endless_table, tmp_path):
    address = free_address()
    with Service(Topic(address, "readings"), endless_table, tmp_path / "out") as service:
        service.start().finish(expected=1, seconds=60)
        assert address in service.log


def test_a_slow_fleet_does_not_delay_word_of_a_missing_topic(endless_table, broker, topic, tmp_path):
    with Service(Topic(broker.address, topic), endless_table, tmp_path / "out") as service:
        service.start("--drain").finish(expected=2, seconds=60)
        assert f"{topic} does not exist" in service.log


def test_a_slow_fleet_does_not_delay_a_stop(endless_table, broker, topic, tmp_path):
    def open_once_read():
        with suppress(OSError):
            return os.open(endless_table, os.O_WRONLY | os.O_NONBLOCK)

    with Service(Topic(broker.address, topic), endless_table, tmp_path / "out") as service:
        writer = service.start().wait(open_once_read)
        service.stop()
        os.close(writer)
