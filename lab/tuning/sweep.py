"""Elects one history at many tolerances, and measures what each saves and what it costs."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from math import floor, log10
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...sampler.rules.bound import Bound, difference
from ...sampler.strategies.election import Election
from ...sampler.strategies.regions import Regions
from ...sampler.time.grid import TickGrid
from ...schemas.errors import InputError
from ...schemas.sampling import ElectionSettings, TickSettings
from ..history import History
from ..settings import TuneSettings
from .baselines import GridAverage, Outcome, deadband
from .costs import Cost, alternatives, cost_of, tallied
from .information import InformationScore
from .modes import modes_beside

# Round numbers about 1.5 times apart, from far below any sensor's unit to far above.
_LADDER = [float(f"{digits}e{power}") for power in range(-24, 25) for digits in (1, 1.5, 2, 3, 5, 7)]
_PROBED_TICKS = 12
_PROBED_READINGS = 100_000
_MOST_TOLERANCES = 10
# A sweep runs from where regions make the first of these shares of all the saving they can, to the second.
_SPAN = (0.3, 0.985)


class _Trial(ElectionSettings, TickSettings):
    """With the tick's length, held regions end at a gap in the history, as they do in `replay`."""


@dataclass(frozen=True)
class Point:
    """One tolerance. Counts are totals over the history."""

    tolerance: float
    regions: Outcome
    updates: int
    moves: int
    changed_samples: int
    score: float
    deadband: Outcome
    # None where devices have no positions.
    grid: Outcome | None
    offsets: bool


class Sweep:
    def __init__(self, history: History, settings: TuneSettings) -> None:
        self._history, self._settings = history, settings
        self._rule = {name: value for name, value in settings if name in _Trial.model_fields}
        places = history.topology.places
        placed = places is not None and not len(places.missing())
        self._grid = GridAverage(places, history.values, settings.period) if places and placed else None
        self._spent: dict[float, int] = {}

    def measure(self, tolerance: float) -> Point:
        history, bound, errors = self._history, self._bound(tolerance), []
        samples = updates = moves = changed = 0
        before, score = None, InformationScore(len(history.topology))
        for group, _, changes in tallied(history, self._elect(tolerance), bound):
            updates += changes.updates
            for regions in group:
                errors.append(difference(bound, regions.values, regions.estimates())[regions.leader >= 0])
                moved, unchanged = (0, 0) if before is None else self._compare(before, regions)
                samples, moves, changed = samples + len(regions), moves + moved, changed + len(regions) - unchanged
                before = regions
            self._score([] if self._settings.offsets else group, score)
        # With offsets a region's readings need not be alike, so the score is that of hold.
        self._score(self._elect(tolerance, offsets=False) if self._settings.offsets else [], score)
        self._spent[tolerance] = updates if self._settings.offsets else samples
        ours = Outcome.of(samples, np.concatenate(errors))
        simple = deadband(history.values, self._bound_kept(tolerance, ours))
        grid = self._grid.with_samples(samples) if self._grid else None
        return Point(tolerance, ours, updates, moves, changed, score.value, simple, grid, self._settings.offsets)

    def costs(self, point: Point) -> dict[str, Cost]:
        """Of the simple alternatives and of each mode, at this point's tolerance."""
        costs = alternatives(self._history, self._bound_kept(point.tolerance, point.regions))
        for mode, changes in modes_beside(self._settings).items():
            costs[mode] = cost_of(self._history, self._elect(point.tolerance, **changes), self._bound(point.tolerance))
        return costs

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
        """A tolerance of three digits that keeps within `budget` of the readings, where one step less does not.

        A larger tolerance nearly always gives fewer samples, but not always: a smaller one may also do.
        """
        allowed = budget * self._history.readings

        def suffices(tolerance: float) -> bool:
            if tolerance not in self._spent:
                on_trial(tolerance)
                self._spent[tolerance] = self._spending(tolerance)
            return self._spent[tolerance] <= allowed

        enough = [tolerance for tolerance in self._spent if suffices(tolerance)]
        if not enough and not suffices(_LADDER[-1]):
            least = self._spent[_LADDER[-1]] / self._history.readings
            why = "each tick needs a sample for each group of linked devices"
            why = "each device needs a first region" if self._settings.offsets else why
            raise InputError(f"--budget is {budget * 100:g}%, but no tolerance sends less than {least:.2%}: {why}.")
        high = min(enough, default=_LADDER[-1])
        low = max((tolerance for tolerance in self._spent if tolerance < high), default=_LADDER[0])
        if suffices(low):
            raise InputError(f"--budget is {budget * 100:g}%, which any tolerance keeps; give a smaller share.")
        while low < (middle := _three_digits(low**0.5 * high**0.5)) < high:
            low, high = (low, middle) if suffices(middle) else (middle, high)
        return high

    def _bound(self, tolerance: float) -> Bound:
        return Bound(tolerance, self._settings.period or 0.0, self._settings.relative or 0.0)

    def _bound_kept(self, tolerance: float, ours: Outcome) -> Bound:
        """Where the tolerance is no bound on a reading, the alternatives get the bound that we kept."""
        return self._bound(tolerance if self._settings.bounds_readings else ours.worst)

    def _score(self, ticks: Iterable[Regions], score: InformationScore) -> None:
        for regions in ticks:
            live, period = regions.leader >= 0, self._settings.period
            score.add(regions.values[live] % period if period else regions.values[live], regions.leader[live])

    def _spending(self, tolerance: float) -> int:
        """What a budget counts. With offsets the samples hardly depend on the tolerance, so there it is updates."""
        if not self._settings.offsets:
            return sum(map(len, self._elect(tolerance)))
        return sum(
            changes.updates for _, _, changes in tallied(self._history, self._elect(tolerance), self._bound(tolerance))
        )

    def _elect(self, tolerance: float, ticks: NDArray[np.int64] | None = None, **changes: Any) -> Iterator[Regions]:
        history = self._history
        election = Election(history.topology, _Trial.model_validate(self._rule | changes | {"tolerance": tolerance}))
        for tick in range(len(history.starts)) if ticks is None else ticks:
            yield election.elect(history.starts[tick], history.values[tick], history.times[tick])

    def _compare(self, before: Regions, now: Regions) -> tuple[int, int]:
        """How many devices changed region since the tick just before, and how many regions kept their sample."""
        if now.tick > TickGrid.of(self._settings).end(before.tick) and not self._settings.offsets:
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
