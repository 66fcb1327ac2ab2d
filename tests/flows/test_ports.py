"""The ports of --processes stay ours from when they are chosen, though nothing listens on them for some seconds."""

import socket
import sys

import pytest

from spacefluid.flows.cluster.processes import local_addresses
from spacefluid.schemas.settings import ReplaySettings, split_address


@pytest.mark.skipif(sys.platform != "linux", reason="other systems cannot hold a port for a server")
def test_a_chosen_port_is_kept_from_outgoing_connections_and_open_to_its_process():
    with local_addresses(ReplaySettings.model_construct(processes=3)) as addresses:
        assert len(set(addresses)) == 3
        for address in map(split_address, addresses):
            with socket.socket() as outgoing, pytest.raises(OSError, match="already in use"):
                outgoing.bind(address)
            with socket.create_server(address):
                pass
    with socket.socket() as outgoing:
        outgoing.bind(split_address(addresses[0]))
