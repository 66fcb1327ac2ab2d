"""How two values differ, and by how much a device may. Kernels call these functions too, on single values."""

from typing import Any, NamedTuple

import numpy as np

from ...schemas.sampling import ElectionSettings


class Bound(NamedTuple):
    """A period or a relative share of 0 means that there is none."""

    tolerance: float
    period: float = 0.0
    relative: float = 0.0

    @classmethod
    def of(cls, settings: ElectionSettings) -> "Bound":
        return cls(settings.tolerance, settings.period or 0.0, settings.relative or 0.0)


def difference(bound: Bound, value: Any, other: Any) -> Any:
    """Under a period, the shorter way round."""
    if bound.period:
        turn = abs(value - other) % bound.period
        return np.minimum(turn, bound.period - turn)
    return abs(value - other)


def towards(bound: Bound, value: Any, origin: Any) -> Any:
    """What leads from `origin` to `value`, with its sign. Under a period it is in [-period / 2, period / 2)."""
    if bound.period:
        return (value - origin + bound.period / 2) % bound.period - bound.period / 2
    return value - origin


def unwrapped(bound: Bound, value: Any, near: Any) -> Any:
    """The value, moved by whole periods to lie nearest to `near`."""
    if bound.period:
        return value - bound.period * np.rint((value - near) / bound.period)
    return value


def limit(bound: Bound, value: Any) -> Any:
    """The bound of a device with this value."""
    if bound.relative:
        return np.maximum(bound.tolerance, bound.relative * abs(value))
    return bound.tolerance


def fits(bound: Bound, value: Any, estimate: Any) -> Any:
    """Whether the promise holds for a device with this value. NaN fits nothing."""
    return difference(bound, value, estimate) < limit(bound, value)
