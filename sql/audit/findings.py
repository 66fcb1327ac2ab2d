"""What an audit found."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...schemas.times import iso

PROMISES = {
    "membership": "every live device is in exactly one region",
    "connected": "a region is connected by links among its members",
    "links": "devices that move are linked to their nearest live neighbours",
    "leader": "a region's leader is one of its members",
    "bound": "every path error is below the tolerance",
    "path_error": "path errors follow from the readings",
    "read_at": "a value is a reading of its tick, or is retained unchanged",
    "sample": "a sample is a reading that its leader reported",
    "statistics": "a sample's statistics describe its members",
    "counts": "the counts add up",
    "storage": "the stored rows are readable and complete",
}

_EXAMPLES = 5


@dataclass(frozen=True)
class Breach:
    """`promise` is a key of PROMISES, and `tick` is in microseconds since the epoch."""

    promise: str
    detail: str
    tick: int | None = None
    device: str | None = None

    def __str__(self) -> str:
        place = [] if self.tick is None else [f"tick {shown_time(self.tick)}"]
        place += [] if self.device is None else [f"device {self.device}"]
        return f"{', '.join(place)}: {self.detail}" if place else self.detail


@dataclass
class Findings:
    """`counts` has every breach by promise, and `examples` the first few of each."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: list[Breach] = field(default_factory=list)
    # What could not be audited, and why.
    notes: list[str] = field(default_factory=list)
    ticks: int = 0
    assignments: int = 0
    samples: int = 0
    max_error: float = 0.0
    # False for a changes store. Its bound cannot be audited, and `max_error` is what progress.json says.
    has_readings: bool = True

    def add(self, promise: str, detail: str, tick: int | None = None, device: str | None = None) -> None:
        self.counts[promise] += 1
        if self.counts[promise] <= _EXAMPLES:
            self.examples.append(Breach(promise, detail, None if tick is None else int(tick), device))

    def add_rows(self, promise: str, broken: NDArray[np.bool_], describe: Callable[[int], Breach]) -> None:
        """Only the rows that become examples are put into words."""
        rows = np.flatnonzero(broken)
        if len(rows):
            self.examples += [describe(int(row)) for row in rows[: max(0, _EXAMPLES - self.counts[promise])]]
            self.counts[promise] += len(rows)


def shown_time(time: int) -> str:
    try:
        return iso(time)
    except OverflowError:
        return "(no valid time)"
