"""What the steps ask of a fleet, whether it is fixed or moves, in a replay and in a stream alike."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...connectors.spool import Homes
from ...connectors.store.fleets import Fleet, Fleets
from ...sampler.readings.batches import Decoded
from ...sampler.readings.screening import Screening
from ...sampler.time.ticks import Tick
from ..items import Elected, Readings, Rows, Schedule
from .shards import Shard

# Gives a revision of the device table.
Revisions = Callable[[int], Fleet]
# A row of `rejects`.
Reject = dict[str, str]


class Stateful(Protocol):
    def state(self) -> Mapping[str, Any] | None: ...


class Gate(Stateful, Protocol):
    """Decides whose readings count."""

    # The number of devices, as of the last screening.
    size: int

    def screen(self, decoded: Decoded, schedule: Schedule, now: int) -> tuple[NDArray[np.int32], Screening]:
        """With each reading's slot."""
        ...

    def readings(self, slots: NDArray[np.int32], screening: Screening) -> Readings:
        """Those that have passed, with what is new about the fleet."""
        ...

    def news(self, schedule: Schedule) -> Readings:
        """What is new about the fleet, with no readings."""
        ...


class Seating(Stateful, Protocol):
    """Fits a shard's closing ticks to the fleet that holds in them."""

    def add(self, readings: Readings) -> None: ...

    def fleet(self, given: int) -> Fleet:
        """For the next ticks, under this revision of the device table."""
        ...

    def within(self, fleet: Fleet, tick: Tick) -> tuple[Tick, list[Reject]]:
        """The tick, still by slot, without the readings that have no place in this fleet, and rejects for those."""
        ...


class Recorder(Stateful, Protocol):
    def rows(self, group: Elected, last_revision: int) -> Rows:
        """Of `devices` and `links`."""
        ...


class FleetModel(Protocol):
    # The fleet as its files give it, and as ticks are elected on it. They differ where readings name the devices.
    given: Fleets
    elected: Fleets
    shards: Sequence[Shard]
    # How many coordinates it takes from each reading.
    width: int

    def gate(self, revisions: Revisions, state: Any) -> Gate: ...

    def homes(self, revision: int) -> Homes: ...

    def seating(self, shard: Shard, state: Any) -> Seating: ...

    def recorder(self, shard: Shard, state: Any) -> Recorder: ...

    def forget_before(self, revision: int) -> None:
        """Remove the stored revisions that came before this elected one."""
