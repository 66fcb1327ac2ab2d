"""The connected areas of one tick, and where they lie."""

import numpy as np

from ..compiled import Array, kernel
from ..fleet.topology import Topology


def find_areas(topology: Topology, sides: np.ndarray, over: np.ndarray) -> tuple[int, np.ndarray]:
    """How many areas the devices `over` form, and each device's, or -1. Areas are numbered by their first devices."""
    areas = np.full(len(sides), -1, np.int32)
    return _flood(topology.starts, topology.neighbours, sides, over, areas, np.empty_like(over)), areas


@kernel
def _flood(starts: Array, neighbours: Array, sides: Array, over: Array, areas: Array, stack: Array) -> int:
    count = 0
    for seed in over:
        if areas[seed] >= 0:
            continue
        areas[seed], stack[0], waiting = count, seed, 1
        while waiting:
            waiting -= 1
            device = stack[waiting]
            for entry in range(starts[device], starts[device + 1]):
                other = neighbours[entry]
                if sides[other] == sides[seed] and areas[other] < 0:
                    areas[other], stack[waiting] = count, other
                    waiting += 1
        count += 1
    return count


def centres(topology: Topology, members: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """lat, lon, x and y of each run of members, NaN where unknown. Devices with no position are left out."""
    found = np.full((len(firsts), 4), np.nan)
    if (places := topology.places) is None:
        return found
    points = places.points(members)
    placed = ~np.isnan(points).any(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        means = np.add.reduceat(np.where(placed, points, 0), firsts) / np.add.reduceat(placed, firsts, dtype=int)
    if places.on_earth:
        # The direction of the mean unit vector, so that the date line is no special case.
        front, east, north = means.T
        found[:, 0], found[:, 1] = np.degrees([np.arctan2(north, np.hypot(front, east)), np.arctan2(east, front)])
    else:
        found[:, 2:] = means
    return found
