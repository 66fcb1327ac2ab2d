"""One figure for accuracy against efficiency: what regions tell about readings, beyond what chance would.

Take a level L, and ask of a random live device whether its reading is above L. The answer has entropy H. Knowing
the device's region removes I of it, the mutual information. Smaller regions remove more even when drawn at random,
and singletons remove all, so we subtract E[I], the exact mean of I over all ways to deal the same readings into
regions of the same sizes. The score is the sum of I - E[I] over the sum of H, where L runs through each tick's
nine deciles.

One region has I = 0 and singletons have I = H however the readings are dealt, so both score exactly 0. Only ranks
count: the score has no unit and no bin width, and a wild reading weighs as much as any other.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlogy

_DECILES = np.arange(1, 10)


class InformationScore:
    """Adds up ticks of a fleet with at most `size` live devices."""

    def __init__(self, size: int) -> None:
        counts = np.arange(size + 1)
        self._log_factorial = gammaln(counts + 1)
        self._x_log_x = xlogy(counts, counts)
        self._gained = 0.0
        self._entropy = 0.0

    def add(self, values: NDArray[np.float64], regions: NDArray[np.integer]) -> None:
        """A tick's live devices: their readings, and their regions as small whole numbers."""
        count = len(values)
        levels = np.sort(values)[(_DECILES * count - 1) // 10]
        # For each region, how many members lie above all nine levels, above at least eight, and so on.
        sizes = np.bincount(regions)
        rank = (np.cumsum(sizes > 0) - 1)[regions]
        sizes = sizes[sizes > 0]
        cells = np.bincount((9 - np.searchsorted(levels, values)) * len(sizes) + rank, minlength=10 * len(sizes))
        above = cells.reshape(10, -1).cumsum(axis=0)[:9]
        all_above = above.sum(axis=1)
        self._entropy += self._doubt(all_above, count).sum()
        self._gained += self._doubt_by_chance(all_above, count, sizes) - self._doubt(above, sizes).sum()

    @property
    def value(self) -> float:
        return float(self._gained / self._entropy) if self._entropy else 0.0

    def _doubt(self, above: NDArray[np.int64], size: NDArray[np.int64] | int) -> NDArray[np.float64]:
        """The entropy of the answer within a group, times the group's size."""
        return self._x_log_x[size] - self._x_log_x[above] - self._x_log_x[size - above]

    def _doubt_by_chance(self, all_above: NDArray[np.int64], count: int, sizes: NDArray[np.int64]) -> float:
        """In a region dealt at random, the number of members above a level is hypergeometric."""
        distinct, repeats = np.unique(sizes, return_counts=True)
        outcomes = distinct + 1
        size = np.repeat(distinct, outcomes)
        above = np.arange(len(size)) - np.repeat(np.cumsum(outcomes) - outcomes, outcomes)
        left_above = all_above[:, None] - above
        possible = (left_above >= 0) & (left_above <= count - size)
        log_chance = (
            self._log_choose(size, above)
            + self._log_choose(count - size, np.where(possible, left_above, 0))
            - self._log_choose(count, all_above[:, None])
        )
        chance = np.exp(log_chance, where=possible, out=np.zeros(possible.shape))
        return float((chance.sum(axis=0) * self._doubt(above, size) * np.repeat(repeats, outcomes)).sum())

    def _log_choose(self, total: NDArray[np.int64] | int, chosen: NDArray[np.int64]) -> NDArray[np.float64]:
        return self._log_factorial[total] - self._log_factorial[chosen] - self._log_factorial[total - chosen]
