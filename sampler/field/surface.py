"""The value at any place, by kriging whose few parameters are chosen by leaving each device out in turn."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from .frames import Frames, Scale
from .kriging import Kriged, krige
from .search import nearest_devices, nearest_others
from .trials import TOO_FAR, Answers, Errors, widened

# Lengths are in spacings, and nuggets in what the covariance loses over one spacing.
_CHOICES = {
    "nugget": (0.003, 0.03, 0.1, 0.25, 0.5, 1, 2, 4, 10, 30),
    "length": (0.5, 2, 6, 20, 60),
    "trim": (math.inf, 2, 1, 0.5),
}
_READINGS_TO_CHOOSE, _READINGS_TO_CALIBRATE = 4_000, 12_000
_READINGS_TO_LEARN, _LEAST_TICKS, _MOST_TICKS = 60_000, 6, 240
_SIMPLE_NEIGHBOURS = 8
# The fleet's usual unevenness counts as so many neighbours in judging that of one place.
_PRIOR_NEIGHBOURS = 5
_RETAINED_NOISE, _MOST_NOISE, _PRIOR_READINGS = 3, 1e4, 20
_TICKS_FOR_SPACING = 3


class Model(NamedTuple):
    length: float
    nugget: float
    trim: float


class Witnesses(NamedTuple):
    """The devices that an estimate may draw on. `noise` is each one's nugget, as a multiple of the usual."""

    points: np.ndarray
    values: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class Surface:
    scale: Scale
    model: Model
    # For each device of the frames.
    noise: np.ndarray
    # No estimate is made further than this from the nearest witness.
    reach: float
    # The usual size of the covariance's unit.
    sill: float
    errors: Errors

    def witnesses(self, frames: Frames, row: int) -> Witnesses:
        return _witnesses(frames, row, frames.witnesses(row), self.noise)

    def at(self, witnesses: Witnesses, places: np.ndarray, factor: float, rounding: float = 0.0) -> Answers:
        """`factor` is from `errors.factors`. It is quickest if the places are in `search_order`."""
        neighbours = nearest_devices(witnesses.points, places, reach=self.reach)
        kriged = _kriged(witnesses, places, neighbours, self.model, self.scale)
        value = np.where(kriged.nearest <= self.reach, kriged.value, np.nan)
        return Answers.of(value, widened(factor * self._spreads(kriged), rounding), TOO_FAR)

    def _spreads(self, kriged: Kriged) -> np.ndarray:
        sill = (kriged.squares + _PRIOR_NEIGHBOURS * self.sill) / (kriged.used - 1 + _PRIOR_NEIGHBOURS)
        return np.sqrt(sill * (kriged.variance + self.model.nugget))


def _ticks_to_learn(ticks: int, devices: int) -> np.ndarray:
    """One from each of some even stretches, at random, since a fixed stride might meet one time of day only."""
    count = min(ticks, max(_LEAST_TICKS, min(_MOST_TICKS, _READINGS_TO_LEARN // max(devices, 1))))
    edges = np.arange(count + 1) * ticks // count
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def learn_surface(frames: Frames, scale: Scale) -> Surface | None:
    """None if no device could be estimated from others."""
    rows = [row for row in _ticks_to_learn(*frames.values.shape).tolist() if len(frames.witnesses(row)) > 1]
    if not rows:
        return None
    spacing, reach = _distances(frames, rows)
    trial = _LeftOut(frames, rows, scale, reach)
    if not len(trial.hidden):
        return None
    choice = Model(20, 0.5, 2)
    trial.reconsider_noise(_in_units(choice, spacing))
    model = _in_units(_best_choice(trial, spacing, choice), spacing)
    kriged = trial.kriged(model)
    sills = kriged.squares / np.maximum(kriged.used - 1, 1)
    # Where no hidden device had two neighbours, the errors are all that there is to go by.
    sizes = np.abs(scale.turn(kriged.value, trial.witnesses.values[trial.hidden]))
    sill = float(np.median(sills) or sills.mean() or np.mean(sizes**2))
    errors = Errors(sizes, sizes, np.zeros(len(sizes), np.int8), trial.devices[trial.hidden], trial.simple)
    surface = Surface(scale, model, trial.noise, reach, sill, errors)
    return replace(surface, errors=replace(errors, spreads=surface._spreads(kriged)))


class _LeftOut:
    """The witnesses of all ticks in one list, and some of them hidden, each with its neighbours of the same tick."""

    def __init__(self, frames: Frames, rows: list[int], scale: Scale, reach: float) -> None:
        self.scale, random = scale, np.random.default_rng(0)
        squares, counts = np.zeros((2, frames.values.shape[1]))
        live, hidden, neighbours, by_distance, by_median = [], [], [], [], []
        for row in rows:
            devices = frames.witnesses(row)
            values = frames.values[row, devices]
            others, distances = nearest_others(frames.points[frames.entries[row, devices]])
            closest = others[:, :_SIMPLE_NEIGHBOURS]
            around = np.where(closest < 0, np.nan, values[closest])
            middle = scale.median(around)
            gaps = scale.turn(values, middle)
            judged = np.flatnonzero(frames.fresh[row, devices] & (distances[:, 0] <= reach))
            squares[devices[judged]] += gaps[judged] ** 2
            counts[devices[judged]] += 1

            chosen = random.permutation(judged)[: _READINGS_TO_CALIBRATE // len(rows)]
            start = sum(map(len, live))
            live.append(devices)
            hidden.append(start + chosen)
            neighbours.append(np.where(others[chosen] < 0, -1, start + others[chosen]).astype(np.int32))
            weights = np.maximum(distances[chosen, :_SIMPLE_NEIGHBOURS], reach * 1e-9 or 1.0) ** -2.0
            shift = np.nansum(weights * scale.turn(around[chosen], middle[chosen, None]), 1) / weights.sum(1)
            by_distance.append(np.abs(scale.turn(gaps[chosen], shift)))
            by_median.append(np.abs(gaps[chosen]))

        self.noise = _noise(squares, counts, np.ones(len(counts)), 1)
        parts = [_witnesses(frames, row, devices, self.noise) for row, devices in zip(rows, live, strict=True)]
        self.witnesses = Witnesses(*map(np.concatenate, zip(*parts, strict=True)))
        self.devices, self.hidden, self._neighbours = map(np.concatenate, (live, hidden, neighbours))
        self.simple = {
            "inverse-distance weighting": np.concatenate(by_distance),
            "the neighbours' median": np.concatenate(by_median),
        }

    def reconsider_noise(self, model: Model) -> None:
        """On a slope every device is far from its neighbours' median, which hides the noisy. Kriging errors do not."""
        kriged, devices, before = self.kriged(model), self.devices[self.hidden], self.noise
        squares = self.scale.turn(kriged.value, self.witnesses.values[self.hidden]) ** 2 / (
            kriged.variance + model.nugget
        )
        self.noise = _noise(
            *(np.bincount(devices, each, len(before)) for each in (squares, None)), before, _PRIOR_READINGS
        )
        self.witnesses = self.witnesses._replace(noise=self.witnesses.noise * (self.noise / before)[self.devices])

    def kriged(self, model: Model, stride: int = 1) -> Kriged:
        places = self.witnesses.points[self.hidden[::stride]]
        return _kriged(self.witnesses, places, self._neighbours[::stride], model, self.scale)

    def error(self, model: Model) -> float:
        stride = -(-len(self.hidden) // _READINGS_TO_CHOOSE)
        truth = self.witnesses.values[self.hidden[::stride]]
        return float(np.abs(self.scale.turn(self.kriged(model, stride).value, truth)).mean())


def _best_choice(trial: _LeftOut, spacing: float, best: Model) -> Model:
    """Steps to the next choice of one parameter after another, for as long as that lowers the error."""
    error, before = cache(lambda choice: trial.error(_in_units(choice, spacing))), None
    while best != before:
        before = best
        for name, choices in _CHOICES.items():
            at = choices.index(getattr(best, name))
            best = min(best, *(best._replace(**{name: each}) for each in choices[max(at - 1, 0) : at + 2]), key=error)
    return best


def _in_units(choice: Model, spacing: float) -> Model:
    return Model(choice.length * spacing, choice.nugget / choice.length, choice.trim)


def _noise(squares: np.ndarray, counts: np.ndarray, prior: np.ndarray, weight: float) -> np.ndarray:
    """(1 + r) / 2, where r is a device's mean square over the usual one. `prior` counts as `weight` readings."""
    means = squares[counts > 0] / counts[counts > 0]
    if not means.any():
        return prior
    # The median of a few squares lies well below their mean, by Wilson and Hilferty's factor.
    usual = np.median(means / (1 - 2 / (9 * counts[counts > 0])) ** 3) or means.mean()
    return np.minimum(((counts + squares / usual) / 2 + weight * prior) / (counts + weight), _MOST_NOISE)


def _distances(frames: Frames, rows: list[int]) -> tuple[float, float]:
    """The spacing, which is the usual distance to the fourth nearest other place, and the reach.

    The reach goes somewhat past the loneliest devices, on which the trial can still speak, but not out to strays.
    """
    nearest, fourth = [], []
    for row in sorted(rows, key=lambda row: -len(frames.witnesses(row)))[:_TICKS_FOR_SPACING]:
        places = np.unique(frames.points[frames.entries[row, frames.witnesses(row)]] * (1, 1, 1, 0), axis=0)
        if len(places) > 1:
            distances = nearest_others(places)[1]
            nearest.append(distances[:, 0])
            fourth.append(distances[:, max(min(3, len(places) // 2 - 1), 0)])
    if not nearest:
        return 1.0, 0.0
    lonely = np.quantile(np.concatenate(nearest), 0.98, method="lower")
    spacing, sparse = np.quantile(np.concatenate(fourth), (0.5, 0.9), method="lower")
    return float(spacing), float(np.clip(1.5 * lonely, 2 * sparse, 6 * sparse))


def _witnesses(frames: Frames, row: int, devices: np.ndarray, noise: np.ndarray) -> Witnesses:
    staleness = np.where(frames.fresh[row, devices], 1, _RETAINED_NOISE)
    return Witnesses(
        frames.points[frames.entries[row, devices]], frames.values[row, devices], noise[devices] * staleness
    )


def _kriged(witnesses: Witnesses, places: np.ndarray, neighbours: np.ndarray, model: Model, scale: Scale) -> Kriged:
    points, values, noise = witnesses
    return krige(points, values, noise * model.nugget, places, neighbours, model.length, model.trim, scale.period)
