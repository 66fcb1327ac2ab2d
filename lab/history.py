"""A file of readings as closed ticks in memory, so that it can be elected again and again."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..connectors.files.readings import read_readings
from ..connectors.files.strangers import Strangers
from ..connectors.fleet.devices import read_devices
from ..connectors.fleet.links import read_links
from ..connectors.fleet.positions import devices_from_readings
from ..sampler.fleet.lookup import IdIndex
from ..sampler.fleet.topology import Topology, build_topology
from ..sampler.readings.screening import RejectTally, screen
from ..sampler.time.grid import TickGrid
from ..sampler.time.ticks import OpenTicks
from ..schemas.errors import InputError
from .settings import HistorySettings

# Ticks times devices. A sweep of this many takes about a minute.
_DEFAULT_CELLS = 5_000_000
_FEWEST_TICKS = 3


@dataclass(frozen=True)
class History:
    """`values` and `times` have a row per tick and a column per device. A value is NaN where a device is not live."""

    topology: Topology
    starts: NDArray[np.int64]
    values: NDArray[np.float64]
    times: NDArray[np.int64]
    # One per device and tick at most: neither superseded readings nor retained values count.
    readings: int
    refusals: RejectTally = field(default_factory=RejectTally)
    # Whether the input goes on after the last tick.
    cut_short: bool = False


def load_history(
    paths: list[Path],
    settings: HistorySettings,
    most_ticks: int | None = None,
    on_progress: Callable[[float], None] | None = None,
) -> History:
    """The earliest ticks of the input, as `replay` would close them."""
    if settings.positions != "fixed":
        raise InputError(
            f"--positions is {settings.positions}, but tune tries only fleets that stand still; replay a short span "
            "at each tolerance, and compare the summaries."
        )
    if settings.devices:
        devices = read_devices(settings.devices, settings)
    else:
        devices = devices_from_readings(paths, settings, settings)
    links = read_links(settings.links, devices, settings) if settings.links else None
    topology = build_topology(devices, links, settings)
    most_ticks = most_ticks or max(_FEWEST_TICKS, _DEFAULT_CELLS // len(topology))
    index, grid = IdIndex(topology.ids), TickGrid.of(settings)
    now = time.time_ns() // 1000
    refusals = RejectTally()
    open_ticks = OpenTicks.of(settings)
    # One tick more than asked for is kept: it tells that there is more, and that retained values before it count.
    earliest = np.empty(0, np.int64)
    for batch in read_readings(paths, settings, on_progress, strangers=Strangers(devices, index)):
        places = index.match(batch.device_id)
        screening = screen(batch, places, settings, now)
        refusals.add(screening)
        if (good := screening.passed).any():
            earliest = np.union1d(earliest, grid.number(batch.time[good]))[: most_ticks + 1 + settings.counter]
            good &= grid.number(batch.time) <= earliest[-1]
            open_ticks.add(places[good], batch.time[good], batch.value[good])
    ticks = list(islice(open_ticks.close_all(len(topology)), min(most_ticks, sys.maxsize)))
    if not ticks:
        why = "".join(f": {line}" for line in refusals.lines()[:1]).rstrip(".")
        raise InputError(f"{', '.join(map(str, paths[:3]))}: no reading can be used{why}.")
    return History(
        topology,
        starts=np.array([tick.start for tick in ticks], np.int64),
        values=np.stack([tick.values for tick in ticks]),
        times=np.stack([tick.times for tick in ticks]),
        readings=sum(tick.used for tick in ticks),
        refusals=refusals,
        cut_short=len(open_ticks) > 0,
    )
