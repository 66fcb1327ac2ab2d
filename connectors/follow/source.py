"""What a follower yields, and what it asks of the place that it follows."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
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

    def value(self, device_id: str) -> float | None:
        """The sample that stands for the device in this tick, or None if it is not live."""
        if self.assignments is None:
            raise InputError("A device's value needs its region: give --assignments-topic, to run and to follow.")
        region_id = self.assignments.get(device_id)
        return None if region_id is None else self.samples[region_id].value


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
