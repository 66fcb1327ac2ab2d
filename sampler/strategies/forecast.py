"""Where a device's reading is heading, apart from its region. An offset that aims there lasts longer.

A device's own step is its change since its last tick, less its region's. Its excursion is the fading sum of these.
In some fleets an excursion soon turns back, in some it goes on, and in some it tells nothing. So the fleet learns
which, as it runs: a least-squares fit of the coming steps, discounted, on the present excursion and step. The coming
steps are not known yet, so each step is instead set against a discounted trace of the past, which gives the same sums.

All is in units of the device's bound. A poor forecast costs updates, and never the bound.
"""

from typing import NamedTuple

import numpy as np

from ..compiled import Array, kernel, subkernel
from ..rules.bound import limit, towards
from .hold_kernels import Mended
from .strategy import Field

# How many ticks' changes a device remembers, and in what parts of a tolerance.
RECENT, PARTS = 24, 16
# What is left after a tick: of an excursion, of the weight of a coming step, and of what the fleet has learned.
_FADING, _DISCOUNT, _RETENTION = 0.95, 0.85, 0.99
# No step or excursion counts for more, so that one wild sensor does not teach the fleet.
_LARGEST = 4.0
# Keeps the fit at 0 until there is evidence.
_RIDGE = 1.0
SUMS = 5


class Habits(NamedTuple):
    """By node. `signs` has the excursion and the own step, and `changes` is a ring of the latest plain changes."""

    last: Array
    signs: Array
    traces: Array
    changes: Array

    @classmethod
    def unknown(cls, size: int) -> "Habits":
        signs, traces = np.zeros((2, size, 2), np.float32)
        return cls(np.full(size, np.nan), signs, traces, np.zeros((size, RECENT), np.int16))


@kernel
def learn(field: Field, mended: Mended, habits: Habits, place: int, sums: Array, common: Array) -> None:
    """Take in a tick. `place` is its place in the ring. `common` has two zeros for each region, as work space."""
    (region, leaders, _, resampled), (last, signs, traces, changes) = mended, habits
    for node in range(len(region)):
        changes[node, place] = np.rint(clipped(_change(field, last, node) * PARTS, 32767.0))
        if region[node] >= 0:
            common[region[node], 0] += _beyond_leader(field, last, node, leaders[region[node]], resampled[region[node]])
            common[region[node], 1] += 1
    for term in range(SUMS):
        sums[term] *= _RETENTION
    for node in range(len(region)):
        number = region[node]
        if number < 0:
            continue
        step = _beyond_leader(field, last, node, leaders[number], resampled[number])
        step -= common[number, 0] / common[number, 1]
        sums[0] += signs[node, 0] * signs[node, 0]
        sums[1] += signs[node, 0] * signs[node, 1]
        sums[2] += signs[node, 1] * signs[node, 1]
        sums[3] += traces[node, 0] * step
        sums[4] += traces[node, 1] * step
        signs[node, 0], signs[node, 1] = clipped(_FADING * (signs[node, 0] + step), _LARGEST), step
        for sign in range(2):
            traces[node, sign] = _DISCOUNT * traces[node, sign] + signs[node, sign]
    for node in range(len(region)):
        if region[node] >= 0:
            last[node] = field.values[node]


@subkernel
def heading(habits: Habits, sums: Array, node: int) -> float:
    """How far the node's reading is expected to move, beside its region's."""
    excursions, both, steps = sums[0] + _RIDGE, sums[1], sums[2] + _RIDGE
    by_excursion, by_step = sums[3] * steps - sums[4] * both, sums[4] * excursions - sums[3] * both
    return (by_excursion * habits.signs[node, 0] + by_step * habits.signs[node, 1]) / (excursions * steps - both * both)


@subkernel
def clipped(number: float, most: float) -> float:
    """NaN becomes 0."""
    return max(-most, min(most, number)) if number == number else 0.0


@subkernel
def _change(field: Field, last: Array, node: int) -> float:
    return towards(field.bound, field.values[node], last[node]) / limit(field.bound, field.values[node])


@subkernel
def _beyond_leader(field: Field, last: Array, node: int, leader: int, resampled: bool) -> float:
    """A region's change is near its new leader's, or near 0 while its sample stands. So clip around that."""
    centre = clipped(_change(field, last, leader), np.inf) if resampled else 0.0
    return clipped(_change(field, last, node) - centre, _LARGEST)
