"""Reads a stream's fleet, and again whenever its files or its topic change."""

import logging
from pathlib import Path

import pyarrow as pa

from ...connectors.fleet.devices import read_devices
from ...connectors.fleet.topic import DeviceTopic
from ...connectors.kafka.client import Client
from ...connectors.kafka.errors import BrokerUnavailable
from ...sampler.fleet.neighbourhoods import Neighbourhoods
from ...sampler.fleet.topology import Topology
from ...schemas.errors import InputError, SpacefluidError
from ..cluster.context import ProcessContext
from ..fleets.files import link_for_each

_log = logging.getLogger(__name__)

_Stamps = list[tuple[int, int, int] | None]


class FleetWatch:
    def __init__(self, process: ProcessContext, client: Client) -> None:
        self._settings, self._members = (settings := process.stream), process.members
        self._client, self._topic, self._remembered = client, None, None
        if settings.devices_topic:
            consumer, needs_position = client.consumer(settings.devices_topic), not (settings.links or settings.moves)
            self._topic = DeviceTopic(consumer, settings.devices_topic, settings, needs_position=needs_position)
            self._remembered = {member.settings.neighbours: Neighbourhoods() for member in self._members}
        self._listed: pa.Table | None = None
        # Before the first reading of the files, so that no edit falls in between.
        self._read = self._seen = self._stamps()
        self._unusable = False

    @property
    def broken(self) -> bool:
        return self._unusable or bool(self._topic and self._topic.broken)

    def first(self) -> list[Topology]:
        """One for each signal."""
        if self._topic:
            self._client.check()
            self._listed = listed = self._client.persistently(self._topic.read)
            if not len(listed) and not self._settings.moves:
                raise InputError(f"The topic {self._settings.devices_topic} lists no devices; send them first.")
        return self._topologies()

    def look(self) -> None:
        """An edit of a file is read once the files have stood still from one look to the next."""
        before, self._seen = self._seen, self._stamps()
        if self._seen != before or not (self._heard_news() or self._seen != self._read):
            return
        try:
            topologies = self._topologies()
        except (SpacefluidError, OSError) as error:
            _log.error("The fleet stays as it was: %s", error)
            self._read, self._unusable = self._seen, True
            return
        if self._stamps() == self._seen:
            self._read, self._unusable = self._seen, False
            pairs = zip((member.plan.fleet.given for member in self._members), topologies, strict=True)
            if [topology for fleets, topology in pairs if fleets.newest() != fleets.offer(topology).revision]:
                links = len(topologies[0].neighbours) // 2
                _log.info("Read the edited fleet: %d devices, %d links.", len(topologies[0]), links)

    def _heard_news(self) -> bool:
        try:
            news = self._topic.news() if self._topic else None
        except BrokerUnavailable:  # The reader tells of the outage.
            return False
        self._listed = self._listed if news is None else news
        return news is not None

    def _topologies(self) -> list[Topology]:
        devices = read_devices(path, self._settings) if (path := self._settings.devices) else self._listed
        return link_for_each(devices, [member.settings for member in self._members], self._remembered)

    def _stamps(self) -> _Stamps:
        return [_stamp(path) for path in (self._settings.devices, self._settings.links) if path]


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_ctime_ns
