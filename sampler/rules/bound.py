"""How two values differ, and by how much a device may. Kernels call these functions too, on single values."""

from typing import Any, NamedTuple

import numpy as np

from ...schemas.sampling import ElectionSettings


class Bound(NamedTuple):
    """A period or a relative share of 0 means that there is none."""

    tolerance: float
    period: Any = 0.0
    relative: Any = 0.0

    @classmethod
    def of(cls, settings: ElectionSettings) -> "Bound":
        return cls(settings.tolerance, settings.period or 0.0, settings.relative or 0.0)

    def for_kernels(self) -> "Bound":
        """None gives a plain bound a type of its own, so that its kernels are compiled without the other cases."""
        return self if self.period or self.relative else Bound(self.tolerance, None, None)


def or_zero(number: float | None) -> float:
    """A kernel must type even the branches that it never takes."""
    if number is None:
        return 0.0
    return number


def difference(bound: Bound, value: Any, other: Any) -> Any:
    """Under a period, the shorter way round."""
    if bound.period:
        period = or_zero(bound.period)
        turn = abs(value - other) % period
        return np.minimum(turn, period - turn)
    return abs(value - other)


def towards(bound: Bound, value: Any, origin: Any) -> Any:
    """What leads from `origin` to `value`, with its sign. Under a period it is in [-period / 2, period / 2)."""
    if bound.period:
        period = or_zero(bound.period)
        return (value - origin + period / 2) % period - period / 2
    return value - origin


def unwrapped(bound: Bound, value: Any, near: Any) -> Any:
    """The value, moved by whole periods to lie nearest to `near`."""
    if bound.period:
        period = or_zero(bound.period)
        return value - period * np.rint((value - near) / period)
    return value


def limit(bound: Bound, value: Any) -> Any:
    """The bound of a device with this value."""
    if bound.relative:
        return np.maximum(bound.tolerance, or_zero(bound.relative) * abs(value))
    return bound.tolerance


def fits(bound: Bound, value: Any, estimate: Any) -> Any:
    """Whether the promise holds for a device with this value. NaN fits nothing."""
    return difference(bound, value, estimate) < limit(bound, value)
