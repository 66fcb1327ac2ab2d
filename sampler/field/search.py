"""The devices nearest to each of many places.

Places come in an order in which neighbours follow one another, and are taken in nested blocks. If a block's places lie
within r of its centre, and the centre's k-th nearest device is d away, then all of their k nearest are within d + 2r of
the centre. So each block sifts the devices that its parent kept, and a place looks at a few dozen.

A point has four coordinates. The last is its side of the barrier, and sides lie `APART`, further than any two places.
"""

import math

import numpy as np

from ..compiled import Array, kernel, subkernel
from ..fleet.places import EARTH_RADIUS, Places
from .lanes import WIDTH, least, lesser, load, most, store

NEIGHBOURS = WIDTH
APART = 1e100

# The smallest block. Each larger one holds four of the size below.
_FINEST = 32
# Along the curve's square. So many that a stray device does not squeeze the others into one.
_CELLS = 1 << 30


def points_of(places: Places, sides: np.ndarray | int = 0) -> np.ndarray:
    """Metres in space for places on earth, where a chord stands for its arc. NaN where there is no position."""
    points = np.zeros((len(places.east), 4))
    if places.on_earth:
        points[:, :3] = places.points(np.arange(len(points))) * EARTH_RADIUS
    else:
        points[:, 0], points[:, 1] = places.east, places.north
    points[:, 3] = sides * APART
    return points


def search_order(points: np.ndarray) -> np.ndarray:
    """Side by side, and along a curve over the two axes in which the points spread most."""
    if not len(points):
        return np.zeros(0, np.int64)
    axes = np.nan_to_num(points[:, :3]).T
    spreads = np.ptp(axes, axis=1)
    cells = (axes - axes.min(axis=1, keepdims=True)) * (_CELLS / (spreads.max() or 1))
    order = grid_order(*cells[np.argsort(-spreads)[:2]].astype(np.int64))
    return order[np.argsort(points[order, 3], kind="stable")]


def grid_order(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Cells along Hilbert's curve. It takes no jumps, so successive cells make a compact block."""
    steps = np.empty(len(rows), np.int64)
    _along_curve(rows, columns, int(max(rows.max(), columns.max())).bit_length(), steps)
    return np.argsort(steps)


@kernel
def _along_curve(rows: Array, columns: Array, bits: int, steps: Array) -> None:
    for cell in range(len(steps)):
        x, y, step = columns[cell], rows[cell], 0
        for bit in range(bits - 1, -1, -1):
            right, up = x >> bit & 1, y >> bit & 1
            step = step << 2 | 3 * right ^ up
            # The lower quarters are mirrored in a diagonal. Masks do that without a branch.
            turned = (x ^ y ^ -right) & (up - 1)
            x, y = x ^ turned, y ^ turned
        steps[cell] = step


def nearest_others(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the numbers of its nearest others and their distances, nearest first. -1 is infinitely far."""
    order, found = search_order(points), np.empty((len(points), NEIGHBOURS), np.int32)
    found[order] = nearest_devices(points, points[order], order)
    return by_distance(points, points, found)


def by_distance(devices: np.ndarray, places: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = np.sort(found, axis=1)
    squares = sum((devices[:, axis][found] - places[:, axis, None]) ** 2 for axis in range(3))
    distances = np.where(found < 0, np.inf, np.sqrt(squares))
    ranks = np.argsort(distances, axis=1, kind="stable")
    return np.take_along_axis(found, ranks, axis=1), np.take_along_axis(distances, ranks, axis=1)


def nearest_devices(
    devices: np.ndarray, places: np.ndarray, own: np.ndarray | None = None, reach: float = math.inf
) -> np.ndarray:
    """A row of device numbers for each place, without its `own`, and with -1 where its side has no more.

    A place with no device within `reach` may get none. A device that is near successive places keeps its column, so
    that kriging can keep most of its work.
    """
    found = np.empty((len(places), NEIGHBOURS), np.int32)
    levels = 1
    while _FINEST << 2 * levels < len(places):
        levels += 1
    kept, counts = np.empty((levels + 1, len(devices)), np.int32), np.full(levels + 1, len(devices))
    kept[levels] = np.arange(len(devices))
    _search(
        np.ascontiguousarray(devices),
        np.ascontiguousarray(places),
        np.full(len(places), -1, np.int32) if own is None else own.astype(np.int32),
        float(reach),
        kept,
        counts,
        np.zeros((5, len(devices) + 3 * NEIGHBOURS)),
        np.empty(len(devices) + 3 * NEIGHBOURS, np.int32),
        np.zeros(len(devices), np.bool_),
        np.empty(NEIGHBOURS + 1),
        found,
    )
    return found


@kernel
def _search(
    devices: Array,
    places: Array,
    own: Array,
    reach: float,
    kept: Array,
    counts: Array,
    work: Array,
    held: Array,
    is_held: Array,
    closest: Array,
    found: Array,
) -> None:
    """The first columns of `held` are the present answer, and the rest are the block's other devices."""
    x, y, z, side, squares = work[0], work[1], work[2], work[3], work[4]
    for column in range(NEIGHBOURS):
        held[column], x[column], y[column], z[column], side[column] = -1, 0.0, 0.0, 0.0, -APART
    for start in range(0, len(places), _FINEST):
        for level in range(len(counts) - 2, -1, -1):
            size = _FINEST << 2 * level
            if start % size == 0:
                parent = kept[level + 1, : counts[level + 1]]
                block = places[start : start + size]
                counts[level] = _sift(devices, block, reach, parent, kept[level], squares, closest)
        if not counts[0]:
            for place in range(start, min(start + _FINEST, len(places))):
                for column in range(NEIGHBOURS):
                    found[place, column] = -1
            continue
        count = NEIGHBOURS
        for column in range(NEIGHBOURS):
            if held[column] >= 0:
                is_held[held[column]] = True
        for number in range(counts[0]):
            device = kept[0, number]
            if not is_held[device]:
                held[count] = device
                x[count], y[count], z[count] = devices[device, 0], devices[device, 1], devices[device, 2]
                side[count] = devices[device, 3]
                count += 1
        for column in range(NEIGHBOURS):
            if held[column] >= 0:
                is_held[held[column]] = False

        for i in range(count, count + NEIGHBOURS):
            held[i], side[i] = -1, math.inf

        for place in range(start, min(start + _FINEST, len(places))):
            for i in range(0, count + 1, NEIGHBOURS):
                a, b = load(work, 0, i) - places[place, 0], load(work, 1, i) - places[place, 1]
                c, d = load(work, 2, i) - places[place, 2], load(work, 3, i) - places[place, 3]
                store(work, 4, i, a * a + b * b + c * c + d * d)
            if own[place] >= 0:
                for i in range(count):
                    if held[i] == own[place]:
                        squares[i] = math.inf
            limit, rivals = most(load(work, 4, 0)), load(work, 4, NEIGHBOURS)
            for i in range(2 * NEIGHBOURS, count, NEIGHBOURS):
                rivals = lesser(rivals, load(work, 4, i))
            if least(rivals) <= limit:
                _exchange(work, held, count, limit)
            for column in range(NEIGHBOURS):
                found[place, column] = held[column] if squares[column] < APART else -1


@subkernel
def _exchange(work: Array, held: Array, count: int, limit: float) -> None:
    """Brings in each device that is nearer than the furthest of the answer, which is `limit` away."""
    for i in range(NEIGHBOURS, count):
        if work[4, i] <= limit:
            best = -1
            for column in range(NEIGHBOURS):
                best = max(best, (held[column] + 1) * NEIGHBOURS + column if work[4, column] == limit else -1)
            furthest = best & (NEIGHBOURS - 1)
            # Equal distances go by number, so that the answer does not depend on the other places.
            if work[4, i] < limit or held[i] < held[furthest]:
                held[i], held[furthest] = held[furthest], held[i]
                for row in range(5):
                    work[row, i], work[row, furthest] = work[row, furthest], work[row, i]
                limit = most(load(work, 4, 0))


@subkernel
def _sift(
    devices: Array, block: Array, reach: float, parent: Array, kept: Array, squares: Array, closest: Array
) -> int:
    """Keeps those of the parent's devices that may be among the nearest of a place in the block."""
    cx = cy = cz = radius = 0.0
    cs = last_side = block[0, 3]
    for i in range(len(block)):
        cx, cy, cz = cx + block[i, 0], cy + block[i, 1], cz + block[i, 2]
        cs, last_side = min(cs, block[i, 3]), max(last_side, block[i, 3])
    count = 0
    if cs < last_side:
        for i in range(len(parent)):
            kept[count] = parent[i]
            count += cs <= devices[parent[i], 3] <= last_side
        return count
    cx, cy, cz = cx / len(block), cy / len(block), cz / len(block)
    for i in range(len(block)):
        radius = max(radius, (block[i, 0] - cx) ** 2 + (block[i, 1] - cy) ** 2 + (block[i, 2] - cz) ** 2)
    # `closest` has one more than is wanted, since a place may skip its own device.
    filled = 0
    for i in range(len(parent)):
        d = parent[i]
        square = (devices[d, 0] - cx) ** 2 + (devices[d, 1] - cy) ** 2 + (devices[d, 2] - cz) ** 2
        square += (devices[d, 3] - cs) ** 2
        squares[i] = square
        if filled <= NEIGHBOURS or square < closest[NEIGHBOURS]:
            at = min(filled, NEIGHBOURS)
            while at and closest[at - 1] > square:
                closest[at] = closest[at - 1]
                at -= 1
            closest[at] = square
            filled += 1
    if not filled or math.sqrt(closest[0]) > (reach + math.sqrt(radius)) * (1 + 1e-9):
        return 0
    enough = min(closest[NEIGHBOURS], APART) if filled > NEIGHBOURS else APART
    limit = (math.sqrt(enough) + 2 * math.sqrt(radius)) ** 2 * (1 + 1e-9)
    for i in range(len(parent)):
        kept[count] = parent[i]
        count += squares[i] <= limit
    return count
