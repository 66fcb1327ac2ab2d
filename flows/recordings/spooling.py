"""Screens a replay's readings, and sorts those that pass onto disk."""

from collections.abc import Callable
from time import time_ns

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...connectors.files.spool import SpoolWriter
from ...connectors.tiles.fleets import TiledFleets
from ...connectors.tiles.spool import ShareWriter, first_seats
from ...sampler.moving.roster import Roster, Sightings
from ...sampler.readings.batches import Decoded
from ...sampler.readings.places import LAT_LON, Axes, first_axes, fixes_on
from ...sampler.readings.screening import Screening, screen
from ...sampler.tiles.cuts import Tiles
from ...sampler.time.grid import TickGrid
from ..cluster.context import ProcessContext
from ..items import Schedule
from ..sources.spool import SPOOL, UNCHANGING, write_fleet_notes


class Spooling:
    """For a fleet that is just as its files give it."""

    def __init__(
        self,
        process: ProcessContext,
        slots_of: Callable[[Decoded], NDArray[np.int32]],
        extras: int = 0,
        tiles: Tiles | None = None,
    ) -> None:
        """With several tiles, the fleet must be stored already, or `tiles` must be those of its first revision."""
        self._settings, self._slots_of, self._path = process.settings, slots_of, process.folder.state / SPOOL
        self._now, self._filtered = time_ns() // 1000, 0
        if isinstance(fleets := process.fleets, TiledFleets):
            seats = fleets.seats(fleets.newest()) if tiles is None else first_seats(tiles, fleets.count)
            self._writer = ShareWriter(self._path, process.number, seats, fleets.count, TickGrid.of(self._settings))
        else:
            self._writer = SpoolWriter(self._path, extras, keeps_order=self._settings.needs_order)

    def add(self, decoded: Decoded) -> None:
        screening = screen(decoded, slots := self._slots_of(decoded), self._settings, self._now)
        self._writer.add(*screening.admitted(slots))
        self._count(decoded, screening)

    def seal(self, schedule: Schedule = UNCHANGING) -> None:
        self._writer.seal(self._filtered)
        if schedule != UNCHANGING:
            write_fleet_notes(self._path, schedule)

    def _count(self, decoded: Decoded, screening: Screening) -> None:
        self._writer.add_rejects(screening.rejects())
        self._filtered += decoded.filtered


class MovingSpooling(Spooling):
    """Keeps each reading's position too, and takes in new devices."""

    def __init__(self, process: ProcessContext, listed: pa.Array, axes: Axes | None) -> None:
        self._roster, self._axes = Roster(process.settings), axes
        self._roster.enrol(listed)
        super().__init__(process, lambda decoded: self._roster.enrol(decoded.device_id), extras=2)

    def add(self, decoded: Decoded) -> None:
        slots, screening = self._roster.screen(decoded, self._now)
        assert decoded.places is not None
        places = decoded.places[screening.passed]
        self._axes = self._axes or first_axes(places)
        assert isinstance(self._writer, SpoolWriter)
        self._writer.add(*screening.admitted(slots), fixes_on(places, self._axes or LAT_LON))
        self._count(decoded, screening)

    def seal(self, schedule: Schedule = UNCHANGING) -> None:
        self._writer.seal(self._filtered)
        write_fleet_notes(self._path, schedule, Sightings(self._roster.ids, axes=self._axes))
