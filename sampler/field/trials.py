"""From the errors on hidden readings to intervals, by split conformal prediction.

A method gives each estimate a spread, which need only rank the doubtful above the sure. A hidden reading's score is its
error over that spread, and an interval is the spread times the score that the wanted share of the trial stayed within.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

LEVEL = 0.9
# Why there is no estimate, by code. 0 means that there is one.
REASONS = (None, "too_far", "too_little_history")
TOO_FAR, TOO_LITTLE_HISTORY = 1, 2

_KINDS = 3
_LEAST_ERRORS = 50
_LEAST_OF_A_KIND = 300


class Answers(NamedTuple):
    """An estimate and half of its interval's width, both NaN where `reason` is not 0."""

    value: np.ndarray
    half: np.ndarray
    reason: np.ndarray

    @classmethod
    def of(cls, value: np.ndarray, half: np.ndarray, reason: np.ndarray | int) -> "Answers":
        """The reason is given wherever one of the two is no number."""
        known = np.isfinite(value + half)
        return cls(np.where(known, value, np.nan), np.where(known, half, np.nan), (reason * ~known).astype(np.int8))


def widened(half: np.ndarray, rounding: np.ndarray | float) -> np.ndarray:
    """A trial on rounded readings cannot see errors that are smaller than the rounding."""
    return np.maximum(half, rounding)


@dataclass(frozen=True)
class Trial:
    """How the estimates did on readings that were hidden from them. Errors are mean absolute ones."""

    hidden: int
    error: float
    # The same for simpler methods, by name.
    simple_errors: dict[str, float]
    level: float
    # The share of the hidden readings that lay in their intervals, each calibrated on the other half of the devices.
    held: float
    # The median of half an interval's width.
    half: float

    @classmethod
    def pooled(cls, trials: "Sequence[Trial]") -> "Trial | None":
        if not trials:
            return None
        hidden = sum(trial.hidden for trial in trials)

        def mean(figures: list[float]) -> float:
            return sum(figure * trial.hidden for figure, trial in zip(figures, trials, strict=True)) / hidden

        names = [name for name in trials[0].simple_errors if all(name in trial.simple_errors for trial in trials)]
        simple = {name: mean([trial.simple_errors[name] for trial in trials]) for name in names}
        error, held, half = (mean([getattr(trial, name) for trial in trials]) for name in ("error", "held", "half"))
        return cls(hidden, error, simple, trials[0].level, held, half)


@dataclass(frozen=True)
class Errors:
    """The absolute errors of a trial. Each kind of estimate is calibrated by itself, if there are enough of it."""

    sizes: np.ndarray
    spreads: np.ndarray
    kinds: np.ndarray
    devices: np.ndarray
    simple: dict[str, np.ndarray]

    def suffice(self, level: float) -> bool:
        return len(self.sizes) >= max(_LEAST_ERRORS, 4 / (1 - level))

    def factors(self, level: float) -> np.ndarray:
        """For each kind, what makes half an interval of a spread."""
        return self._factors(np.ones(len(self.sizes), bool), level)

    def trial(self, level: float) -> Trial:
        ranks = np.unique(self.devices, return_inverse=True)[1]
        odd = (ranks if ranks.max() else np.arange(len(ranks))) % 2 == 1
        factors = np.where(odd, self._factors(~odd, level)[self.kinds], self._factors(odd, level)[self.kinds])
        simple = {name: float(np.nanmean(sizes)) for name, sizes in self.simple.items() if not np.isnan(sizes).all()}
        held, half = float((self._scores <= factors).mean()), float(np.median(self.spreads * factors))
        return Trial(len(self.sizes), float(self.sizes.mean()), simple, level, held, half)

    @cached_property
    def _scores(self) -> np.ndarray:
        return np.divide(self.sizes, self.spreads, out=np.zeros(len(self.sizes)), where=self.spreads > 0)

    def _factors(self, among: np.ndarray, level: float) -> np.ndarray:
        factors = np.full(_KINDS, _quantile(self._scores[among], level))
        for kind in np.flatnonzero(np.bincount(self.kinds[among]) >= max(_LEAST_OF_A_KIND, 4 / (1 - level))):
            factors[kind] = _quantile(self._scores[among & (self.kinds == kind)], level)
        return factors


def _quantile(scores: np.ndarray, level: float) -> float:
    rank = min(math.ceil((len(scores) + 1) * level), len(scores)) - 1
    return float(np.partition(scores, rank)[rank])
