"""A tick's regions as arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Origins(NamedTuple):
    """What names each held region: its first leader and its first tick.

    A first leader that has left the fleet is numbered on from the last device, and its id is in `departed`.
    """

    founders: np.ndarray
    founded: np.ndarray
    departed: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Regions:
    """`values`, `leader` (-1 if not live) and `path_error` are per device. The rest is per region, by leader."""

    tick: int
    values: np.ndarray
    leader: np.ndarray
    path_error: np.ndarray
    leaders: np.ndarray
    samples: np.ndarray
    sampled_at: np.ndarray
    origins: Origins | None = None

    @classmethod
    def elected(
        cls, tick: int, values: np.ndarray, times: np.ndarray, leader: np.ndarray, path_error: np.ndarray
    ) -> "Regions":
        """Regions without hold: each is named after its leader, whose present reading is the sample."""
        values, leader = np.asarray(values, np.float64), np.asarray(leader, np.int32)
        leaders = np.flatnonzero(leader == np.arange(len(leader), dtype=np.int32))
        sampled_at = np.asarray(times, np.int64)[leaders]
        return cls(tick, values, leader, np.asarray(path_error, np.float64), leaders, values[leaders], sampled_at)

    def __len__(self) -> int:
        return len(self.leaders)
