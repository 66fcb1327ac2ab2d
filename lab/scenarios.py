"""The synthetic deployments and signals of Casadei et al. (2023), with the constants that their results need."""

import math

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..schemas.errors import InputError

DEPLOYMENTS = ("grid", "pgrid", "uniform", "exp")
STILL_SIGNALS = ("constant", "uniform", "gauss", "multi-gauss")
PHASE_LENGTH = 100
PAPER_DEVICES = 1024

_PAPER_SIDE = 32
_HEIGHT = 100.0
_SIGMA = 5.0
_EXP_MEAN = 9.6


class Arena:
    """A square with one device per unit of area. At 1,024 devices it is the paper's; other sizes scale its shapes."""

    def __init__(self, count: int, seed: int, deployment: str, signal: str = "dynamic") -> None:
        if deployment not in DEPLOYMENTS or signal not in (*STILL_SIGNALS, "dynamic"):
            raise InputError(f"The paper has no deployment {deployment} with a signal {signal}.")
        self._signal = signal
        random = np.random.default_rng([seed, DEPLOYMENTS.index(deployment)])
        side = math.isqrt(count - 1) + 1
        places = _deploy(deployment, count, side, random)
        # Padded, so that ids compare as text the way the paper's compare as numbers.
        ids = np.strings.zfill(np.arange(count).astype(np.str_), len(str(count - 1)))
        self.devices = pa.table({"device_id": pa.array(ids, pa.string()), "x": places[:, 0], "y": places[:, 1]})

        def peak(centre: NDArray[np.float64]) -> NDArray[np.float64]:
            sigma = _SIGMA * side / _PAPER_SIDE
            return _HEIGHT * np.exp(-((places - centre) ** 2).sum(axis=1) / (2 * sigma**2))

        low, high = places.min(axis=0), places.max(axis=0)
        central = peak((low + high) / 2)
        self.signals = {
            "constant": np.full(count, _HEIGHT / 2),
            "uniform": random.uniform(0, _HEIGHT, count),
            "gauss": central,
            "multi-gauss": central + peak(low) + peak(high),
        }

    def values(self, step: int) -> NDArray[np.float64]:
        if self._signal == "dynamic":
            return self.signals[STILL_SIGNALS[step // PHASE_LENGTH % len(STILL_SIGNALS)]]
        return self.signals[self._signal]


def _deploy(deployment: str, count: int, side: int, random: np.random.Generator) -> NDArray[np.float64]:
    if deployment in ("grid", "pgrid"):
        row, column = np.divmod(np.arange(count), side)
        places = np.column_stack([column, row]).astype(np.float64)
        return places if deployment == "grid" else places + random.uniform(-0.25, 0.25, places.shape)
    places = random.uniform(0, side, (count, 2))
    if deployment == "exp":
        # The inverse of the distribution function of an exponential that is cut off at the arena's edge.
        mean = _EXP_MEAN * side / _PAPER_SIDE
        places[:, 0] = side + mean * np.log1p(random.random(count) * np.expm1(-side / mean))
    return places
