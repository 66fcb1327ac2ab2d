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
    """`leaders`, `samples`, `sampled_at` and `origins` are per region, by leader. The other arrays are per device."""

    tick: int
    values: np.ndarray
    times: np.ndarray  # When each value was read.
    leader: np.ndarray  # -1 if not live.
    path_error: np.ndarray
    leaders: np.ndarray
    samples: np.ndarray
    sampled_at: np.ndarray
    origins: Origins | None = None
    offsets: np.ndarray | None = None  # If there are any, a device's estimate is its sample plus its offset.
    period: float | None = None  # Where values wrap, so do a region's statistics.

    @classmethod
    def elected(
        cls,
        tick: int,
        values: np.ndarray,
        times: np.ndarray,
        leader: np.ndarray,
        path_error: np.ndarray,
        period: float | None = None,
    ) -> "Regions":
        """Regions without hold: each is named after its leader, whose present reading is the sample."""
        values, times, leader = np.asarray(values, float), np.asarray(times, np.int64), np.asarray(leader, np.int32)
        heads = np.flatnonzero(leader == np.arange(len(leader), dtype=np.int32))
        errors = np.asarray(path_error, float)
        return cls(tick, values, times, leader, errors, heads, values[heads], times[heads], period=period)

    def estimates(self) -> np.ndarray:
        """By device, and NaN where it is not live."""
        by_leader = np.full(len(self.leader) + 1, np.nan)
        by_leader[self.leaders] = self.samples
        return by_leader.take(self.leader) + (0.0 if self.offsets is None else self.offsets)

    def __len__(self) -> int:
        return len(self.leaders)
