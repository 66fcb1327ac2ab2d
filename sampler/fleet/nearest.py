"""Each device's nearest others, with equal distances decided by id.

A search proposes a few more candidates than are wanted. Where the last one wanted is clearly nearer than the next,
they are the answer. Otherwise the search widens until it has passed the tie, and (length, id) decides. Of many
devices at one place only the first few by id can ever be chosen, so the rest stay out of the search and a crowd
costs no more than any other devices.
"""

from collections.abc import Callable

import numpy as np

from .places import Places

Search = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]

_CANDIDATES_AT_ONCE = 250_000
# Up to here, measuring every pair is quicker than importing scipy.
_FEW_PAIRS = 1_200_000


def nearest(places: Places, seekers: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """A row for each seeker: its `count` nearest in `among`, in no order. `among` ascends and has that many others."""
    among = _first_at_each_place(places, among, count + 1)
    search = _search_over(places.points(among), len(seekers))
    rounding = 1e-14 if places.on_earth else 0.0
    found = np.empty((len(seekers), count), np.int32)
    # Searches that follow one another in space find the tree in the processor's cache.
    row_of = np.empty(len(places.east), np.int64)
    row_of[seekers] = np.arange(len(seekers))
    open_rows, width = row_of[places.along_curve(seekers)], count + 2
    while len(open_rows):
        width = min(width, len(among))
        still_open = []
        for rows in np.array_split(open_rows, len(open_rows) * width // _CANDIDATES_AT_ONCE + 1):
            own = seekers[rows, None]
            distances, candidates = search(places.points(own[:, 0]), width)
            candidates = among[candidates]
            is_other = candidates != own
            others_so_far = np.cumsum(is_other, axis=1)
            wanted = is_other & (others_so_far <= count)
            reach = np.where(wanted, distances, 0).max(axis=1, keepdims=True) * (1 + 1e-12) + rounding
            in_reach = distances <= reach
            complete = ~in_reach[:, -1] | (width == len(among))
            clear = complete & ((in_reach & is_other).sum(axis=1) == count)
            found[rows[clear]] = candidates[wanted & clear[:, None]].reshape(-1, count)
            tied = complete & ~clear
            found[rows[tied]] = _by_length_then_id(places, own[tied], candidates[tied])[:, :count]
            still_open.append(rows[~complete])
        open_rows, width = np.concatenate(still_open), width * 2
    return found


def _by_length_then_id(places: Places, own: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    candidates = np.sort(candidates, axis=1)
    lengths = np.where(candidates == own, np.inf, places.lengths(own, candidates))
    return np.take_along_axis(candidates, np.argsort(lengths, axis=1, kind="stable"), axis=1)


def _first_at_each_place(places: Places, devices: np.ndarray, most: int) -> np.ndarray:
    east = np.sort(places.east[devices])
    if not (east[most:] == east[:-most]).any():
        return devices
    devices = devices[np.lexsort((places.north[devices], places.east[devices]))]
    east, north = places.east[devices], places.north[devices]
    surplus = (east[most:] == east[:-most]) & (north[most:] == north[:-most])
    return np.concatenate([devices[:most], devices[most:][~surplus]])


def _search_over(points: np.ndarray, seekers: int) -> Search:
    """A function from (points, k) to the distances and places of the k nearest of `points`, nearest first."""

    def every_pair(origins: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        squares = np.zeros((len(origins), len(points)))
        for axis in range(points.shape[1]):
            squares += (origins[:, axis, None] - points[:, axis]) ** 2
        closest = np.argsort(squares, axis=1)[:, :width]
        return np.sqrt(np.take_along_axis(squares, closest, axis=1)), closest

    if len(points) * seekers <= _FEW_PAIRS:
        return every_pair

    from scipy.spatial import KDTree

    tree = KDTree(points, leafsize=16, balanced_tree=False)

    def through_tree(origins: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        distances, closest = tree.query(origins, width)
        return np.reshape(distances, (-1, width)), np.reshape(closest, (-1, width))

    return through_tree
