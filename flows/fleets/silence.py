"""Warns when the dead devices of a fixed fleet cut its live ones apart, which makes regions small."""

import logging

import numpy as np

from ...sampler.fleet.islands import components
from ...sampler.readings.notes import say_once
from ...sampler.time.quorum import NO_TIME
from ...schemas.settings import ReplaySettings
from ...schemas.times import format_duration, micros
from ..items import Elected

# Looks become rarer as a run goes on, down to one in so many spans of silence.
_SPANS_BETWEEN_LOOKS = 16
_DEVICES_PER_PART = 100
_REMEDY = (
    "Regions cannot cross a silent device, so there are more samples than need be. Remove those devices from the "
    "device table, or start a folder with --positions first, where --forget-after lets them leave the fleet."
)


class SilenceWatch:
    def __init__(self, settings: ReplaySettings) -> None:
        self._span = settings.long_silence
        self._began: int | None = None
        self._due: float = NO_TIME

    def look(self, group: Elected) -> None:
        tick, topology, span = group.regions[-1], group.topologies[-1], micros(self._span)
        self._began = group.regions[0].tick if self._began is None else self._began
        if tick.tick < self._due:
            return
        self._due = tick.tick + min(max(span, tick.tick - self._began), _SPANS_BETWEEN_LOOKS * span)
        # A device that has never reported has been silent at least since this run's first tick.
        heard = np.where(tick.times < NO_TIME // 2, self._began, tick.times)
        alive = (heard > tick.tick - span) | ~np.isnan(tick.values)
        if alive.all():
            return
        a, b = topology.pairs()
        links = (a, b), (a[kept := alive[a] & alive[b]], b[kept])
        whole, parted = (len(np.unique(components(len(topology), *ends)[1][alive])) for ends in links)
        if (parted - whole) * _DEVICES_PER_PART >= max(1, alive.sum()):
            dead, self._due = np.count_nonzero(~alive), np.inf
            problem = f"{dead:,} of {len(alive):,} devices have been silent for {format_duration(self._span)} or more"
            cut = f"and they cut the others into {parted:,} separate parts"
            say_once(f"{problem}, {cut}. {_REMEDY}", about=_REMEDY, level=logging.WARNING)
