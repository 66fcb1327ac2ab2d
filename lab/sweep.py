"""Elects one history at many tolerances, and measures what each saves and what it costs."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from math import floor, log10

import numpy as np
from numpy.typing import NDArray

from ..sampler.strategies.election import Election
from ..sampler.strategies.regions import Regions
from ..schemas.errors import InputError
from ..schemas.sampling import ElectionSettings, TickSettings
from ..schemas.times import micros
from .baselines import GridAverage, Outcome, deadband
from .history import History
from .information import InformationScore
from .settings import TuneSettings

# Round numbers about 1.5 times apart, from far below any sensor's unit to far above.
_LADDER = [float(f"{digits}e{power}") for power in range(-24, 25) for digits in (1, 1.5, 2, 3, 5, 7)]
_PROBED_TICKS = 12
_PROBED_READINGS = 100_000
_MOST_TOLERANCES = 10
# A sweep runs from where regions make the first of these shares of all the saving they can, to the second.
_SPAN = (0.3, 0.985)
_METRICS_IN_SENSOR_UNITS = ("band", "diff")


class _Trial(ElectionSettings, TickSettings):
    """With the tick's length, held regions end at a gap in the history, as they do in `replay`."""


@dataclass(frozen=True)
class Point:
    """One tolerance. Counts are totals over the history."""

    tolerance: float
    regions: Outcome
    moves: int
    changed_samples: int
    score: float
    deadband: Outcome
    # None where devices have no positions.
    grid: Outcome | None


class Sweep:
    def __init__(self, history: History, settings: TuneSettings) -> None:
        self._history = history
        self._rule = {name: value for name, value in settings if name in _Trial.model_fields}
        places = history.topology.places
        self._grid = None if places is None or len(places.missing()) else GridAverage(places, history.values)
        self._samples: dict[float, int] = {}

    def measure(self, tolerance: float) -> Point:
        values = self._history.values
        errors, score = np.empty_like(values), InformationScore(values.shape[1])
        samples = moves = changed = 0
        before = None
        for tick, regions in enumerate(self._elect(tolerance)):
            live = regions.leader >= 0
            sample_of = np.full(len(live) + 1, np.nan)
            sample_of[regions.leaders] = regions.samples
            errors[tick] = regions.values - sample_of[regions.leader]
            score.add(regions.values[live], regions.leader[live])
            moved, unchanged = (0, 0) if before is None else self._compare(before, regions)
            samples, moves, changed = samples + len(regions), moves + moved, changed + len(regions) - unchanged
            before = regions
        self._samples[tolerance] = samples
        ours = Outcome.of(samples, errors[~np.isnan(values)])
        # Under other metrics the tolerance is no bound on a reading, so the deadband gets the bound that we kept.
        threshold = tolerance if self._rule["metric"] in _METRICS_IN_SENSOR_UNITS else ours.worst
        grid = self._grid.with_samples(samples) if self._grid else None
        return Point(tolerance, ours, moves, changed, score.value, deadband(values, threshold), grid)

    def telling_tolerances(self) -> list[float]:
        """Round tolerances across the range in which they matter, in any unit, found on a few full ticks."""
        live = np.count_nonzero(~np.isnan(self._history.values), axis=1)
        count = min(len(live), _PROBED_TICKS, max(1, _PROBED_READINGS // live.max()))
        ticks = np.array([stretch[live[stretch].argmax()] for stretch in np.array_split(np.arange(len(live)), count)])

        @cache
        def regions_at(tolerance: float) -> int:
            return sum(map(len, self._elect(tolerance, ticks, hold=False, fewest=False, offsets=False)))

        most, least = regions_at(_LADDER[0]), regions_at(_LADDER[-1])
        if most == least:
            return [1.0]
        low, high = (
            bisect_left(_LADDER, share, key=lambda t: (most - regions_at(t)) / (most - least)) for share in _SPAN
        )
        rungs = _LADDER[max(low - 1, 0) : high + 1]
        for digits in ("7.0", "1.5", "3.0", "2.0", "5.0"):
            if len(rungs) > _MOST_TOLERANCES:
                rungs = [rung for rung in rungs if not f"{rung:.1e}".startswith(digits)]
        return rungs[:: -(-len(rungs) // _MOST_TOLERANCES)]

    def tolerance_for(self, budget: float, on_trial: Callable[[float], None] = lambda tolerance: None) -> float:
        """A tolerance of three digits that keeps samples within `budget` of the readings, where one step less does not.

        A larger tolerance nearly always gives fewer samples, but not always: a smaller one may also do.
        """
        allowed = budget * self._history.readings

        def suffices(tolerance: float) -> bool:
            if tolerance not in self._samples:
                on_trial(tolerance)
                self._samples[tolerance] = sum(map(len, self._elect(tolerance)))
            return self._samples[tolerance] <= allowed

        enough = [tolerance for tolerance in self._samples if suffices(tolerance)]
        if not enough and not suffices(_LADDER[-1]):
            least = self._samples[_LADDER[-1]] / self._history.readings
            raise InputError(
                f"--budget is {budget * 100:g}%, but no tolerance sends less than {least:.2%}: each tick needs a "
                "sample for each group of linked devices."
            )
        high = min(enough, default=_LADDER[-1])
        low = max((tolerance for tolerance in self._samples if tolerance < high), default=_LADDER[0])
        if suffices(low):
            raise InputError(f"--budget is {budget * 100:g}%, which any tolerance keeps; give a smaller share.")
        while low < (middle := _three_digits(low**0.5 * high**0.5)) < high:
            low, high = (low, middle) if suffices(middle) else (middle, high)
        return high

    def _elect(self, tolerance: float, ticks: NDArray[np.int64] | None = None, **changes: bool) -> Iterator[Regions]:
        history = self._history
        election = Election(history.topology, _Trial.model_validate(self._rule | changes | {"tolerance": tolerance}))
        for tick in range(len(history.starts)) if ticks is None else ticks:
            yield election.elect(history.starts[tick], history.values[tick], history.times[tick])

    def _compare(self, before: Regions, now: Regions) -> tuple[int, int]:
        """How many devices changed region since the tick just before, and how many regions kept their sample."""
        if now.tick - before.tick > micros(self._rule["tick"]):
            return 0, 0
        _, old, new = np.intersect1d(self._names(before), self._names(now), assume_unique=True, return_indices=True)
        earlier = np.full(len(now), -1)
        earlier[new] = old
        both = (before.leader >= 0) & (now.leader >= 0)
        was, am = (np.searchsorted(each.leaders, each.leader[both]) for each in (before, now))
        return int(np.count_nonzero(earlier[am] != was)), int(np.count_nonzero(before.samples[old] == now.samples[new]))

    def _names(self, regions: Regions) -> NDArray[np.int64]:
        """A number for each region that is the same from tick to tick exactly when its `region_id` is."""
        if regions.origins is None:
            return regions.leaders
        age = np.searchsorted(self._history.starts, regions.origins.founded)
        return age * len(regions.leader) + regions.origins.founders


def _three_digits(number: float) -> float:
    return round(number, 2 - floor(log10(number)))
