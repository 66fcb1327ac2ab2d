"""Ordinary kriging on each place's nearest devices.

Two readings d apart have the covariance exp(-d / length), and each device adds a nugget of its own. With K the
covariances among the neighbours, and c theirs with the place, the weights are K⁻¹c + λK⁻¹1, where λ makes them add up
to 1. Successive places share most of their neighbours, so K⁻¹ is kept, and a neighbour that comes or goes changes it by
one outer product. An empty column has zeros in K⁻¹, and so gets no weight.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiled import Array, kernel, subkernel
from .search import NEIGHBOURS

# Rounding errors add up in K⁻¹, so it is built afresh after so many changes.
_CHANGES = 256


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
    given = devices, values, nuggets, places, neighbours
    devices, values, nuggets, places, neighbours = map(np.ascontiguousarray, given)
    arrays = devices, values, nuggets, places, neighbours
    inverse, work = np.zeros((NEIGHBOURS, NEIGHBOURS)), np.zeros((8, NEIGHBOURS))
    _krige(*arrays, 1 / length, float(trim), float(period), inverse, work, np.full(NEIGHBOURS, -1, np.int32), out)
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
    x, y, z, c, a, ones, own, gaps = work[0], work[1], work[2], work[3], work[4], work[5], work[6], work[7]
    size = len(held)
    changes = count = 0
    total = middle = squares = limit = 0.0
    for place in range(len(places)):
        differ = 0
        for i in range(size):
            differ += neighbours[place, i] != held[i]
        if differ:
            changes += differ
            if changes > _CHANGES or 2 * differ > size:
                changes = 0
                for i in range(size):
                    held[i] = -1
                    for j in range(size):
                        inverse[i, j] = 0.0
            for i in range(size):
                device = neighbours[place, i]
                if device == held[i]:
                    continue
                if held[i] >= 0:
                    for j in range(size):
                        a[j] = inverse[i, j]
                    _add_outer(inverse, a, -1 / a[i])
                    for j in range(size):
                        inverse[i, j] = inverse[j, i] = 0.0
                held[i] = device
                if device >= 0:
                    x[i], y[i], z[i], own[i] = (
                        devices[device, 0],
                        devices[device, 1],
                        devices[device, 2],
                        values[device],
                    )
                    _covariances(x, y, z, x[i], y[i], z[i], decay, gaps, c)
                    _multiply(inverse, c, a)
                    rest = 1 + nuggets[device] - _dot(a, c)
                    a[i] = -1.0
                    _add_outer(inverse, a, 1 / rest)
            count, middle, limit = _centre(own, held, period)
            limit = limit * trim if limit else 0.0
            for i in range(size):
                c[i] = 1.0
                gaps[i] = _turn(own[i] - middle, period) if held[i] >= 0 else 0.0
            _multiply(inverse, c, ones)
            _multiply(inverse, gaps, a)
            total = _dot(ones, c)
            squares = max(_dot(a, gaps) - _dot(ones, gaps) ** 2 / total, 0.0)

        out[3, place] = count
        if not count:
            out[0, place] = out[1, place] = out[2, place] = out[4, place] = math.nan
            continue
        _covariances(x, y, z, places[place, 0], places[place, 1], places[place, 2], decay, a, c)
        nearest = math.inf
        for i in range(size):
            nearest = min(nearest, a[i] if held[i] >= 0 else math.inf)
        _multiply(inverse, c, a)
        lacking = 1 - _dot(ones, c)
        share = lacking / total
        variance = 1 - _dot(a, c) + share * lacking
        for i in range(size):
            a[i] += share * ones[i]
        value = _dot(a, gaps)
        for _ in range(2 if trim < math.inf else 0):
            for i in range(size):
                c[i] = min(max(gaps[i] - value, -limit), limit)
            value += _dot(a, c)
        out[0, place], out[1, place], out[2, place], out[4, place] = (
            middle + value,
            max(variance, 0.0),
            squares,
            nearest,
        )


@subkernel
def _covariances(
    x: Array, y: Array, z: Array, px: float, py: float, pz: float, decay: float, distances: Array, out: Array
) -> None:
    """(1 + t/64)⁻⁶⁴ stands for exp(-t). It is a valid covariance in its own right, and needs no call."""
    for i in range(len(out)):
        distance = math.sqrt((x[i] - px) ** 2 + (y[i] - py) ** 2 + (z[i] - pz) ** 2)
        distances[i] = distance
        out[i] = (1 / (1 + distance * (decay / 64))) ** 64


@subkernel
def _centre(values: Array, held: Array, period: float) -> tuple[int, float, float]:
    """How many values there are, their mean, and their mean distance from it."""
    count, along, across = 0, 0.0, 0.0
    for i in range(len(held)):
        if held[i] >= 0:
            count += 1
            if period:
                along += math.cos(values[i] * 2 * math.pi / period)
                across += math.sin(values[i] * 2 * math.pi / period)
            else:
                along += values[i]
    middle = math.atan2(across, along) * period / (2 * math.pi) if period else along / count
    spread = 0.0
    for i in range(len(held)):
        if held[i] >= 0:
            spread += abs(_turn(values[i] - middle, period))
    return count, middle, spread / count


@subkernel
def _turn(gap: float, period: float) -> float:
    return gap - period * math.floor(gap / period + 0.5) if period else gap


@subkernel
def _dot(a: Array, b: Array) -> float:
    s0 = s1 = s2 = s3 = 0.0
    for i in range(0, NEIGHBOURS, 4):
        s0, s1, s2, s3 = s0 + a[i] * b[i], s1 + a[i + 1] * b[i + 1], s2 + a[i + 2] * b[i + 2], s3 + a[i + 3] * b[i + 3]
    return (s0 + s1) + (s2 + s3)


@subkernel
def _multiply(symmetric: Array, vector: Array, out: Array) -> None:
    for j in range(len(out)):
        total = 0.0
        for i in range(NEIGHBOURS):
            total += symmetric[i, j] * vector[i]
        out[j] = total


@subkernel
def _add_outer(matrix: Array, vector: Array, factor: float) -> None:
    for i in range(NEIGHBOURS):
        scaled = factor * vector[i]
        for j in range(len(vector)):
            matrix[i, j] += scaled * vector[j]
