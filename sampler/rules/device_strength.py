"""The built-in strengths of one device. A kernel compiles this, and a device of the rounds engine runs it as it is.

Rounding decides ties, so every sum runs in one order: the device's own term, then its live neighbours by id.
Sums of finite readings may overflow to an infinity, which still ranks, but never to NaN.
"""

from typing import Any

from ...schemas.sampling import STRENGTHS
from .bound import Bound, difference, limit

_AGREEMENT, _MEAN, _VARIANCE = map(STRENGTHS.index, ("agreement", "mean", "variance"))


def strength_of(kind: int, bound: Bound, value: float, values: Any, neighbours: Any) -> float:
    """`kind` is a place in STRENGTHS, and `neighbours` are places in `values`. NaN, where not live, adds nothing."""
    if kind == _AGREEMENT:
        total = 0.0
        for other in neighbours:
            term = 1.0 - difference(bound, values[other], value) / limit(bound, values[other])
            total += term if term > 0.0 else 0.0
        return total
    total, count = value, 1
    for other in neighbours:
        if values[other] == values[other]:
            total, count = total + values[other], count + 1
    mean = total / count
    if kind != _VARIANCE:
        return mean if kind == _MEAN else value
    total = (mean - value) * (mean - value)
    for other in neighbours:
        if values[other] == values[other]:
            total += (mean - values[other]) * (mean - values[other])
    return total / count
