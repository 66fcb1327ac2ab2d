"""How two values differ, and by how much a device may. Kernels call these functions too, on single values."""

from typing import Any, NamedTuple


class Bound(NamedTuple):
    tolerance: float


def difference(bound: Bound, value: Any, other: Any) -> Any:
    return abs(value - other)


def fits(bound: Bound, value: Any, estimate: Any) -> Any:
    """Whether the promise holds for a device with this value. NaN fits nothing."""
    return difference(bound, value, estimate) < bound.tolerance
