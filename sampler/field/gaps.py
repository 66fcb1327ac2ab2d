"""Fills devices' gaps, with intervals that are calibrated by hiding stretches of their readings."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .frames import Frames, Scale, median
from .regression import predict
from .search import NEIGHBOURS, by_distance, nearest_devices, search_order
from .trials import TOO_FAR, TOO_LITTLE_HISTORY, Answers, Errors, widened

LEAST_READINGS = 12

_CELLS_AT_ONCE = 20_000
_HIDDEN_LENGTHS = (1, 1, 3, 3, 12, 48)
_HIDDEN_SHARE = 0.2
_TRIAL_DEVICES, _TRIAL_CELLS, _TRIAL_ERRORS, _TRIAL_ROUNDS = 2000, 250_000, 6000, 8
# The kinds of estimate, by how many ticks away the device's nearest own reading is: 1, up to 4, and more.
_KIND_LIMITS = (1, 4)
_SIMPLE_NEIGHBOURS = 8


class _Filled(NamedTuple):
    value: np.ndarray
    spread: np.ndarray
    kind: np.ndarray


class _Method(NamedTuple):
    errors: Errors
    # Whether it goes by the device's own readings alone.
    alone: bool
    last_kind: int


class Gaps:
    """Here, arrays have a row for each device and a column for each tick."""

    def __init__(self, frames: Frames, scale: Scale, links: np.ndarray | None = None) -> None:
        """`links` holds pairs of devices, and gives the neighbours of those that have no position."""
        self._frames, self._scale = frames, scale
        self._usable = np.ascontiguousarray((frames.fresh & ~frames.useless).T)
        self._sound = np.ascontiguousarray((frames.fresh & ~frames.broken).T)
        self._values = np.ascontiguousarray(frames.values.T)
        self._neighbours = _neighbours(frames, self._sound.sum(axis=1) >= LEAST_READINGS, links)

    def fill(self, devices: np.ndarray, columns: slice, level: float) -> Answers:
        """A row for each device. Only the cells in which it has no reading mean anything."""
        shape = len(devices), len(self._frames.steps[columns])
        value, half = np.full((2, *shape), np.nan)
        reason = np.full(shape, TOO_LITTLE_HISTORY, np.int8)
        able = np.flatnonzero(self._usable[devices].sum(axis=1) >= LEAST_READINGS)
        for method in (method for method in self._methods if method.errors.suffice(level)):
            factors, reason[able] = method.errors.factors(level), TOO_FAR
            lacking = np.isnan(value[able]) & ~self._usable[devices[able], columns]
            for rows in self._chunks(able[lacking.any(axis=1)]):
                filled = self._filled(devices[rows], self._usable, method.alone)
                estimate, spread, kind = (each[:, columns] for each in filled)
                taken = np.isnan(value[rows]) & (kind <= method.last_kind)
                value[rows] = np.where(taken, estimate, value[rows])
                half[rows] = np.where(taken, spread * factors[kind], half[rows])
        return Answers.of(value, widened(half, self._frames.rounding[columns]), reason)

    @property
    def errors(self) -> Errors | None:
        return self._methods[0].errors if self._methods else None

    @cached_property
    def _methods(self) -> list[_Method]:
        """Each fills what those before it could not."""
        random, ticks = np.random.default_rng(0), len(self._frames.steps)
        able = np.flatnonzero(self._usable.sum(axis=1) > LEAST_READINGS)
        parts: list[np.ndarray] = []
        while len(able) and len(parts) < _TRIAL_ROUNDS and sum(part.shape[1] for part in parts) < _TRIAL_ERRORS:
            devices = np.sort(random.permutation(able)[: min(_TRIAL_DEVICES, _TRIAL_CELLS // ticks)])
            usable = self._usable.copy()
            for device in devices:
                usable[device] &= ~_stretches(usable[device], random)
            parts.append(np.hstack([self._errors(chunk, usable) for chunk in self._chunks(devices)]))
        if not parts:
            return []
        devices, kinds, line, middle, *figures = np.hstack(parts)

        def method(alone: bool, last_kind: int = len(_KIND_LIMITS)) -> _Method:
            sizes, spreads = figures[2:] if alone else figures[:2]
            had = ~np.isnan(sizes) & (kinds <= last_kind)
            simple = {"a straight line": line[had], "the neighbours' median": middle[had]}
            return _Method(
                Errors(sizes[had], spreads[had], kinds[had].astype(np.int8), devices[had], simple), alone, last_kind
            )

        # With no neighbour to go by, only the ticks near a device's own readings are filled.
        fallback, both = method(True, len(_KIND_LIMITS) - 1), ~np.isnan(figures[0])
        if not both.any():
            return [fallback]
        # Neighbours may have nothing in common, as where devices move.
        return [method(True)] if figures[2][both].mean() < figures[0][both].mean() else [method(False), fallback]

    def _errors(self, devices: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """A column for each hidden reading, with the rows that `_methods` unpacks."""
        together, alone = (self._filled(devices, usable, alone) for alone in (False, True))
        rows, ticks = np.nonzero(self._usable[devices] & ~usable[devices])
        truth, steps, period = self._values[devices[rows], ticks], self._frames.steps, self._scale.period
        line = np.empty((len(devices), len(steps)))
        for row, device in enumerate(devices):
            own = self._values[device, usable[device]]
            line[row] = np.interp(steps, steps[usable[device]], np.unwrap(own, period=period) if period else own)
        others, column = self._neighbours[devices[rows], :_SIMPLE_NEIGHBOURS], ticks[:, None]
        around = np.where((others >= 0) & self._sound[others, column], self._values[others, column], np.nan)

        def error(estimates: np.ndarray) -> np.ndarray:
            return np.abs(self._scale.turn(estimates, truth))

        figures = [devices[rows], alone.kind[rows, ticks], error(line[rows, ticks]), error(self._scale.median(around))]
        for method in (together, alone):
            figures += [error(method.value[rows, ticks]), method.spread[rows, ticks]]
        return np.array(figures)

    def _filled(self, devices: np.ndarray, usable: np.ndarray, alone: bool) -> _Filled:
        value, variance = np.full((2, len(devices), len(self._frames.steps)), np.nan)
        widths = (self._neighbours[devices] >= 0).sum(axis=1) * (not alone)
        for width in np.unique(widths[alone | (widths > 0)]):
            rows = np.flatnonzero(widths == width)
            others, at = np.unique(self._neighbours[devices[rows], :width], return_inverse=True)
            own = self._parts(np.where(usable[devices[rows]], self._values[devices[rows]], np.nan))
            around = self._parts(np.where(self._sound[others], self._values[others], np.nan))
            parts = []
            for mine, theirs in zip(own, around, strict=True):
                centred = (theirs - median(theirs)[:, None])[at.reshape(len(rows), width)]
                parts.append(predict(mine, np.ascontiguousarray(centred.transpose(0, 2, 1)), self._frames.steps))
            value[rows], variance[rows] = self._joined(parts)
        distances = _distances(usable[devices], self._frames.steps)
        return _Filled(value, np.sqrt(variance), np.searchsorted(_KIND_LIMITS, distances))

    def _parts(self, values: np.ndarray) -> list[np.ndarray]:
        """Values that wrap are filled as the two coordinates of a point on a circle."""
        if not self._scale.period:
            return [values]
        angles = values * (2 * np.pi / self._scale.period)
        return [np.cos(angles), np.sin(angles)]

    def _joined(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        if not self._scale.period:
            return parts[0]
        (x, x_variance), (y, y_variance) = parts
        unit = self._scale.period / (2 * np.pi)
        # A point near the circle's centre says little of a direction.
        return np.arctan2(y, x) * unit, (x_variance + y_variance) / np.clip(x * x + y * y, 0.05, 1) * unit**2

    def _chunks(self, items: np.ndarray) -> list[np.ndarray]:
        size = max(1, _CELLS_AT_ONCE // len(self._frames.steps))
        return [items[start : start + size] for start in range(0, len(items), size)]


def _stretches(known: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Ticks to hide, in stretches that leave the device enough readings."""
    hidden, readings = np.zeros(len(known), bool), np.flatnonzero(known)
    most = min(max(int(_HIDDEN_SHARE * len(readings)), 1), len(readings) - LEAST_READINGS)
    for length in random.permutation(_HIDDEN_LENGTHS):
        start = readings[random.integers(len(readings))]
        hidden[start : start + min(length, most)] = True
        most = max(most - length, 0)
    return hidden


def _distances(known: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """How many ticks away each row's nearest known cell is."""
    before = np.maximum.accumulate(np.where(known, steps, -np.inf), axis=1)
    after = np.minimum.accumulate(np.where(known, steps, np.inf)[:, ::-1], axis=1)[:, ::-1]
    return np.minimum(steps - before, after - steps)


def _neighbours(frames: Frames, informative: np.ndarray, links: np.ndarray | None) -> np.ndarray:
    """Each device's nearest informative others, from its last place, nearest first and then -1."""
    last = frames.entries.max(axis=0)
    points = np.where(last[:, None] >= 0, frames.points[last], np.nan)
    has_place = np.isfinite(points.sum(axis=1))
    placed, among = np.flatnonzero(has_place), np.flatnonzero(has_place & informative)
    found = np.full((len(points), NEIGHBOURS), -1, np.int32)
    if len(among):
        placed = placed[search_order(points[placed])]
        own = np.where(informative[placed], np.searchsorted(among, placed), -1)
        nearest = by_distance(points[among], points[placed], nearest_devices(points[among], points[placed], own))[0]
        found[placed] = np.where(nearest < 0, -1, among[nearest])
    if links is not None and not has_place.all():
        _follow_links(found, np.flatnonzero(~has_place), informative, links)
    return found


def _follow_links(found: np.ndarray, devices: np.ndarray, informative: np.ndarray, links: np.ndarray) -> None:
    """Breadth first."""
    ends = np.concatenate([links, links[:, ::-1]])
    ends = ends[np.lexsort(ends.T[::-1])]
    starts, beyond = np.searchsorted(ends[:, 0], np.arange(len(found) + 1)).tolist(), ends[:, 1].tolist()
    for device in devices.tolist():
        queue, seen = [device], {device}
        for reached in queue:
            if len(queue) > 2 * NEIGHBOURS:
                break
            queue += [
                other for other in beyond[starts[reached] : starts[reached + 1]][: 2 * NEIGHBOURS] if other not in seen
            ]
            seen.update(queue)
        others = [other for other in queue[1:] if informative[other]][:NEIGHBOURS]
        found[device, : len(others)] = others
