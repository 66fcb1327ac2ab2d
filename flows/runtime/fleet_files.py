"""Reads the device and link tables into a topology, and again whenever they are edited."""

import logging
from pathlib import Path

import pyarrow as pa

from ...connectors.fleet.devices import read_devices
from ...connectors.fleet.links import read_links
from ...connectors.store.fleets import Fleets
from ...sampler.fleet.topology import Topology, build_topology
from ...sampler.rules.checks import check_rule
from ...schemas.errors import SpacefluidError
from ...schemas.settings import ReplaySettings

_log = logging.getLogger(__name__)

_Stamps = list[tuple[int, int, int] | None]


def read_topology(settings: ReplaySettings) -> Topology:
    assert settings.devices
    return link_devices(read_devices(settings.devices, settings), settings)


def link_devices(devices: pa.Table, settings: ReplaySettings) -> Topology:
    topology = build_topology(
        devices, read_links(settings.links, devices, settings) if settings.links else None, settings
    )
    # Refuses a metric or strength that cannot work on this fleet, before any step depends on it.
    check_rule(topology, settings)
    return topology


class FleetWatch:
    """Create this before the first reading of the files, so that no edit falls in between."""

    def __init__(self, settings: ReplaySettings, fleets: Fleets) -> None:
        self._settings, self._fleets = settings, fleets
        self._read = self._seen = self._stamps()
        self.broken = False

    def look(self) -> None:
        """An edit is read once the files have stood still from one look to the next."""
        before, self._seen = self._seen, self._stamps()
        if self._seen != before or self._seen == self._read:
            return
        try:
            topology = read_topology(self._settings)
        except (SpacefluidError, OSError) as error:
            _log.error("The fleet stays as it was: %s", error)
            self._read, self.broken = self._seen, True
            return
        if self._stamps() == self._seen:
            self._read, self.broken = self._seen, False
            if self._fleets.newest() != self._fleets.offer(topology).revision:
                _log.info("Read the edited fleet: %d devices, %d links.", len(topology), len(topology.neighbours) // 2)

    def _stamps(self) -> _Stamps:
        return [_stamp(path) for path in (self._settings.devices, self._settings.links) if path]


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_ctime_ns
