"""Notices a number such as -999 that stands far from all others, and so most likely means that there is no reading."""

import math

import numpy as np
from numpy.typing import NDArray

# Nines, the ends of integer types, and what loggers, thermometer chips and NetCDF write for nothing.
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 10) for part in range(4)]
_OTHERS = (6999, 7777, 7999, 8888, 32767, 65535, 6553.5, 655.35, 2**31 - 1, 2**32 - 1, 1e20, 1e30, 1e35, 9.96921e36)
_LIKELY = np.array([*_NINES, *_OTHERS, 3.4028235e38])
_LIKELY = np.concatenate([_LIKELY[_LIKELY > 99], -_LIKELY, [-127, -200, -888, -32768, -3276.8, -(2**31)]])
# Until this many other values have been seen, only the plainest sentinels stand out.
_ENOUGH = 20


class Sentinels:
    """Takes one column, batch after batch. A batch within the range so far costs a minimum and a maximum."""

    def __init__(self, scale: float = 1) -> None:
        self._scale, self._count = scale, 0
        self._low, self._high = math.inf, -math.inf
        self._suspects: set[float] = set()

    def add(self, numbers: NDArray[np.float64]) -> None:
        self._count += len(numbers)
        if not len(numbers) or self._low <= numbers.min() <= numbers.max() <= self._high:
            return
        outside = numbers[(numbers < self._low) | (numbers > self._high)]
        for _ in _LIKELY:
            if not len(outside):
                return
            ends = {float(outside.min()), float(outside.max())}
            found = {end: written for end in ends if (written := self._as_written(end)) is not None}
            if not found:
                self._low, self._high = min(self._low, *ends), max(self._high, *ends)
                return
            self._suspects.update(found.values())
            outside = outside[~np.isin(outside, list(found))]

    def likely(self, *, at_the_end: bool) -> list[float]:
        """As they were written, before --scale."""
        if self._low > self._high:
            return sorted(suspect for suspect in self._suspects if at_the_end and suspect <= -999)
        low, high = sorted((self._low / self._scale, self._high / self._scale))

        def stands_out(suspect: float) -> bool:
            gap = max(low - suspect, suspect - high)
            if suspect <= -999:
                return gap > -suspect / 2 and (low > suspect / 10 or gap > high - low)
            is_far = gap > max(abs(suspect) / 2, (high - low) * (2 if suspect > 0 else low < 0))
            return is_far and (at_the_end or self._count >= _ENOUGH)

        return sorted(filter(stands_out, self._suspects))

    def _as_written(self, number: float) -> float | None:
        written = number / self._scale
        is_near = np.abs(_LIKELY - written) <= np.abs(_LIKELY) * np.where(np.abs(_LIKELY) < 1e19, 1e-14, 1e-6)
        return float(f"{written:.15g}" if abs(written) < 1e19 else written) if is_near.any() else None
