"""Screens a replay's readings as a stream's are screened, and spools those that pass."""

from dataclasses import replace
from time import time_ns

import numpy as np
import pyarrow as pa

from ...connectors.spool import Homes, SpoolWriter
from ...connectors.store.fleets import Fleet
from ...sampler.fleet.topology import Topology
from ...sampler.readings.batches import Decoded
from ..cluster.context import ProcessContext
from ..fleets.model import Revisions
from ..items import Schedule
from ..plan import SPOOL
from ..sources.spool import UNCHANGING, write_fleet_notes


def listed_fleet(devices: pa.Table) -> Fleet:
    """The first revision of these sorted devices, for a reader that cannot wait for their links."""
    slots = np.arange(len(devices), dtype=np.int32)
    topology = Topology.from_pairs(devices, slots[:0], slots[:0])
    return Fleet(1, topology, topology.ids, slots)


class Spooling:
    def __init__(
        self, process: ProcessContext, revisions: Revisions, schedule: Schedule = UNCHANGING, homes: Homes | None = None
    ) -> None:
        """A fleet in several shards must be stored already, unless its `homes` are given."""
        fleet, self._path, self._share = process.plan.fleet, process.folder.state / SPOOL, process.number
        self._gate, self._schedule = fleet.gate(revisions, None), schedule
        homes = homes or fleet.homes(fleet.given.newest())
        self._writer = SpoolWriter(self._path, process.plan.grid, share=self._share, homes=homes, extras=fleet.width)
        self._now, self._filtered = time_ns() // 1000, 0
        self._new_ids: list[pa.Array] = []

    def add(self, decoded: Decoded) -> None:
        slots, screening = self._gate.screen(decoded, self._schedule, self._now)
        readings = self._gate.readings(slots, screening)
        self._writer.add(readings.slots, readings.times, readings.values, readings.fixes)
        self._writer.add_rejects(screening.rejects())
        self._new_ids += [readings.new_ids] if len(readings.new_ids) else []
        self._filtered += decoded.filtered

    def seal(self) -> None:
        self._writer.seal(self._filtered)
        if self._share == 0:
            news = self._gate.news(self._schedule)
            news = replace(news, new_ids=pa.concat_arrays([*self._new_ids, news.new_ids]))
            write_fleet_notes(self._path, self._schedule, news)
