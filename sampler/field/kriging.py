"""Ordinary kriging on each place's nearest devices.

Two readings d apart have the covariance exp(-d / length), and each device adds a nugget of its own. With K the
covariances among the neighbours, and c theirs with the place, the weights are K⁻¹c + λK⁻¹1, where λ makes them add up
to 1. Successive places share most of their neighbours, so K⁻¹ is kept, and a neighbour that comes or goes changes it by
one outer product. An empty column has zeros in K⁻¹, and so gets no weight.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiled import Array, kernel, subkernel
from .lanes import greater, least, lesser, load, root, store, total
from .search import NEIGHBOURS

# Rounding errors add up in K⁻¹, so it is built afresh after so many changes.
_CHANGES = 256
# The rows of `work`, after the neighbours' three coordinates. An empty column is infinitely absent.
_VALUE, _GAP, _ABSENCE, _SPARE = range(3, 7)


class Kriged(NamedTuple):
    """For each place. All but `used` are NaN where it has no neighbour."""

    value: np.ndarray
    # In units of the covariance, and without the place's own nugget.
    variance: np.ndarray
    # What the neighbours show of that unit: a sum of used - 1 squares.
    squares: np.ndarray
    # How many neighbours.
    used: np.ndarray
    nearest: np.ndarray


def krige(
    devices: np.ndarray,
    values: np.ndarray,
    nuggets: np.ndarray,
    places: np.ndarray,
    neighbours: np.ndarray,
    length: float,
    trim: float = math.inf,
    period: float = 0.0,
) -> Kriged:
    """No neighbour pulls from further than `trim` times their mean distance from their mean value."""
    out = np.empty((5, len(places)))
    arrays = map(np.ascontiguousarray, (devices, values, nuggets, places, neighbours))
    inverse, work = np.zeros((NEIGHBOURS, NEIGHBOURS)), np.zeros((_SPARE + 1, NEIGHBOURS))
    work[_ABSENCE], held = math.inf, np.full(NEIGHBOURS, -1, np.int32)
    _krige(*arrays, 1 / length, float(trim), float(period), inverse, work, held, out)  # pyright: ignore[reportCallIssue]
    return Kriged(*out)


@kernel
def _krige(
    devices: Array,
    values: Array,
    nuggets: Array,
    places: Array,
    neighbours: Array,
    decay: float,
    trim: float,
    period: float,
    inverse: Array,
    work: Array,
    held: Array,
    out: Array,
) -> None:
    changes = count = 0
    weight = middle = squares = limit = 0.0
    ones = gaps = load(work, _GAP, 0)
    for place in range(len(places)):
        differ = 0
        for i in range(NEIGHBOURS):
            differ += neighbours[place, i] != held[i]
        if differ:
            changes += differ
            if changes > _CHANGES or 2 * differ > NEIGHBOURS:
                changes = 0
                for i in range(NEIGHBOURS):
                    held[i], work[_ABSENCE, i] = -1, math.inf
                    for j in range(NEIGHBOURS):
                        inverse[i, j] = 0.0
            for i in range(NEIGHBOURS):
                if neighbours[place, i] != held[i]:
                    _replace(inverse, work, held, i, neighbours[place, i], devices, values, nuggets, decay)
            count, middle, limit = _centre(work, held, period)
            limit = limit * trim if limit else 0.0
            gaps, ones = load(work, _GAP, 0), load(inverse, 0, 0)
            for i in range(1, NEIGHBOURS):
                ones = ones + load(inverse, i, 0)
            weight = total(ones)
            squares = max(total(_times(inverse, work, gaps) * gaps) - total(ones * gaps) ** 2 / weight, 0.0)

        out[3, place] = count
        if not count:
            out[0, place] = out[1, place] = out[2, place] = out[4, place] = math.nan
            continue
        distances = _distances(work, places, place)
        near = _covariances(distances, decay)
        weights, lacking = _times(inverse, work, near), 1 - total(ones * near)
        share = lacking / weight
        variance = 1 - total(weights * near) + share * lacking
        weights = weights + share * ones
        value = total(weights * gaps)
        for _ in range(2 if trim < math.inf else 0):
            value += total(weights * lesser(greater(gaps - value, -limit), limit))
        out[0, place], out[1, place], out[2, place] = middle + value, max(variance, 0.0), squares
        out[4, place] = least(distances + load(work, _ABSENCE, 0))


@subkernel
def _replace(
    inverse: Array,
    work: Array,
    held: Array,
    i: int,
    device: int,
    devices: Array,
    values: Array,
    nuggets: Array,
    decay: float,
) -> None:
    if held[i] >= 0:
        store(work, _SPARE, 0, load(inverse, i, 0))
        _add_outer(inverse, work, -1 / inverse[i, i])
        for j in range(NEIGHBOURS):
            inverse[i, j] = inverse[j, i] = 0.0
    held[i], work[_ABSENCE, i] = device, 0.0 if device >= 0 else math.inf
    if device >= 0:
        work[0, i], work[1, i], work[2, i] = devices[device, 0], devices[device, 1], devices[device, 2]
        work[_VALUE, i] = values[device]
        near = _covariances(_distances(work, devices, device), decay)
        weights = _times(inverse, work, near)
        store(work, _SPARE, 0, weights)
        work[_SPARE, i] = -1.0
        _add_outer(inverse, work, 1 / (1 + nuggets[device] - total(weights * near)))


@subkernel
def _distances(work: Array, points: Array, point: int) -> Any:
    x, y, z = (
        load(work, 0, 0) - points[point, 0],
        load(work, 1, 0) - points[point, 1],
        load(work, 2, 0) - points[point, 2],
    )
    return root(x * x + y * y + z * z)


@subkernel
def _covariances(distances: Any, decay: float) -> Any:
    """(1 + t/64)⁻⁶⁴ stands for exp(-t). It is a valid covariance in its own right, and needs no call."""
    power = 1 / (1 + distances * (decay / 64))
    for _ in range(6):
        power = power * power
    return power


@subkernel
def _centre(work: Array, held: Array, period: float) -> tuple[int, float, float]:
    """How many values there are, their mean, and their mean distance from it. It notes each one's gap from the mean."""
    count, along, across = 0, 0.0, 0.0
    for i in range(NEIGHBOURS):
        if held[i] >= 0:
            count += 1
            if period:
                along += math.cos(work[_VALUE, i] * 2 * math.pi / period)
                across += math.sin(work[_VALUE, i] * 2 * math.pi / period)
            else:
                along += work[_VALUE, i]
    middle = math.atan2(across, along) * period / (2 * math.pi) if period else along / count
    spread = 0.0
    for i in range(NEIGHBOURS):
        work[_GAP, i] = _turn(work[_VALUE, i] - middle, period) if held[i] >= 0 else 0.0
        spread += abs(work[_GAP, i])
    return count, middle, spread / count


@subkernel
def _turn(gap: float, period: float) -> float:
    return gap - period * math.floor(gap / period + 0.5) if period else gap


@subkernel
def _times(symmetric: Array, work: Array, vector: Any) -> Any:
    store(work, _SPARE, 0, vector)
    even, odd = load(symmetric, 0, 0) * work[_SPARE, 0], load(symmetric, 1, 0) * work[_SPARE, 1]
    for i in range(2, NEIGHBOURS, 2):
        even, odd = (
            even + load(symmetric, i, 0) * work[_SPARE, i],
            odd + load(symmetric, i + 1, 0) * work[_SPARE, i + 1],
        )
    return even + odd


@subkernel
def _add_outer(matrix: Array, work: Array, factor: float) -> None:
    """Of the spare row with itself."""
    scaled = factor * load(work, _SPARE, 0)
    for i in range(NEIGHBOURS):
        store(matrix, i, 0, load(matrix, i, 0) + scaled * work[_SPARE, i])
