"""Fleets in the form that the sampler's own modules take."""

from functools import cache
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.csv
from support.reference import Fleet

from spacefluid.sampler.fleet.topology import build_topology
from spacefluid.sampler.strategies.rows import tabulate
from spacefluid.schemas.sampling import TopologySettings

HOUR = 3_600_000_000
START = 1_700_002_800_000_000


def topology_of(fleet):
    return build_topology(fleet.device_table(), fleet.link_table(), TopologySettings())


def chain(ids):
    """Devices in a row, one unit apart."""
    ids = list(ids)
    return topology_of(Fleet({d: (x, 0, 0) for x, d in enumerate(ids)}, list(pairwise(ids)), []))


def scattered(size, ticks, seed=0):
    """A topology of nearest neighbours, and for each tick the values of a drifting, noisy field with absences."""
    random = np.random.default_rng(seed)
    x, y = random.uniform(0, size**0.5, (2, size))
    devices = pa.table({"device_id": [f"d{n:06}" for n in range(size)], "x": x, "y": y})
    values = np.array([20 * np.sin(x / 4 + t / 9) * np.cos(y / 3) + random.normal(0, 2, size) for t in range(ticks)])
    values = np.where(random.random(values.shape) < 0.05, np.nan, values.round())
    return build_topology(devices, None, TopologySettings()), values


def link_ids(topology):
    return list(zip(*(topology.ids.take(end).to_pylist() for end in topology.pairs()), strict=True))


def as_array(topology, values):
    return np.array([values.get(device, np.nan) for device in topology.ids.to_pylist()], float)


def as_dict(topology, values):
    return {d: value for d, value in zip(topology.ids.to_pylist(), values.tolist(), strict=True) if value == value}


def run_tick(election, hour, values):
    """One tick's assignments and samples, as lists of dicts. Every value is read a minute into the tick."""
    topology, tick = election.topology, START + hour * HOUR
    regions = election.elect(tick, as_array(topology, values), np.full(len(topology), tick + HOUR // 60))
    return tuple(table.to_pylist() for table in tabulate(topology, [regions]))


@cache
def real_fleet(folder):
    """Readings, devices and links (or None) of a fleet in the shared folder."""
    as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(("device_id", "a", "b"), pa.string()))
    paths = (folder / name for name in ("readings.csv.gz", "devices.csv", "links.csv"))
    return tuple(pyarrow.csv.read_csv(path, convert_options=as_text) if path.exists() else None for path in paths)
