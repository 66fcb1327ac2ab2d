"""What a follower yields, and what it asks of the place that it follows."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime

from ...schemas.errors import InputError
from ...schemas.messages import Sample


@dataclass(frozen=True)
class WholeTick:
    tick: datetime
    # By region_id. From a change topic, each is as it was last sent, and has the `tick` of that message.
    samples: Mapping[str, Sample]
    # The region_id of each live device; None if assignments are not followed.
    assignments: Mapping[str, str] | None
    # What each live device adds to its region's sample; None without --offsets.
    offsets: Mapping[str, float] | None = None
    # The one in force in this tick; None from a plain samples topic alone, which does not say.
    tolerance: float | None = field(default=None, compare=False)
    # The service's --relative and --period, from wherever the tolerance is known.
    relative: float | None = field(default=None, compare=False)
    period: float | None = field(default=None, compare=False)
    # Each live device's own value, as the folder has it; None from topics, and from a changes store.
    values: Mapping[str, float] | None = field(default=None, compare=False)

    def value(self, device_id: str) -> float | None:
        """The device's estimate in this tick: its region's sample plus any offset. None if it is not live."""
        if self.assignments is None:
            raise InputError("For a device's value, give --feed-topic or --assignments-topic, to run and to follow.")
        region_id = self.assignments.get(device_id)
        if region_id is None:
            # Where a folder has dropped the regions, a reading is its own estimate.
            return None if self.values is None else self.values.get(device_id)
        sample = self.samples[region_id].value
        return sample if self.offsets is None else sample + self.offsets[device_id]


class Source(ABC):
    @abstractmethod
    def read(self, after: datetime | None) -> Iterator[WholeTick]:
        """The whole ticks that there are now, rising and later than `after`. It may be left and called again."""

    def newest(self) -> WholeTick | None:
        """Only called before any tick has been read."""
        return last(self.read(None))

    def close(self) -> None:  # noqa: B027
        pass


def last(ticks: Iterator[WholeTick]) -> WholeTick | None:
    return next(iter(deque(ticks, maxlen=1)), None)
