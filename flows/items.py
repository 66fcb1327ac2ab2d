"""What moves between steps. Each item is a whole batch of columns, never a single reading."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..connectors.store.folder import Savings
from ..sampler.fleet.topology import Topology
from ..sampler.moving.roster import Sightings
from ..sampler.strategies.regions import Regions
from ..sampler.time.ticks import Tick
from ..schemas.episodes import EpisodeCounts

# Pairs of a tick's start and the revision of the fleet that holds from it, oldest first.
Schedule = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Admitted:
    """Readings that belong in an open tick, by their devices' slots, and the time before which ticks may close."""

    schedule: Schedule
    close_before: int
    slots: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    times: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    values: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    sightings: Sightings | None = None
    # In place of the readings, where tiles read their own: the starts of some ticks, and how many readings each has.
    spooled: tuple[NDArray[np.int64], NDArray[np.int64]] | None = None


@dataclass(frozen=True)
class Closed:
    """A group of successive closed ticks under one revision of the fleet, indexed as its topology is."""

    revision: int
    ticks: list[Tick]


@dataclass(frozen=True)
class Elected:
    """A group's rows by table, and the Kafka messages that tell of them."""

    revision: int
    rows: dict[str, pa.Table]
    seconds: float
    # One of each per tick. They are dropped before the sink.
    regions: Sequence[Regions] = ()
    topologies: Sequence[Topology] = ()
    savings: Savings | None = None
    episodes: EpisodeCounts | None = None
    outbox: pa.Table | None = None
    filed: "Filed | None" = None


@dataclass(frozen=True)
class Counted:
    """Readings that have just come in, and those of them that go no further."""

    received: int = 0
    filtered: int = 0
    superseded: int = 0
    rejects: pa.Table | None = None
    # Those of the rejects that were only late, as rows of `late_readings`.
    late: pa.Table | None = None


@dataclass(frozen=True)
class Filed:
    """What the sink counts of a group's rows, and the folders in which its tiles have staged them."""

    folders: tuple[str, ...]
    assignment_changes: int
    sample_changes: int
    max_error: float
    # Readings of the group that are in none of its ticks.
    left_out: list[Counted] = field(default_factory=list)
    # The start of its first tick, which may have had no live device.
    start: int = 0

    @classmethod
    def of(cls, stored: dict[str, pa.Table], samples: pa.Table, folders: tuple[str, ...] = ()) -> "Filed":
        return cls(
            folders,
            assignment_changes=len(stored.get("assignment_changes", ())),
            sample_changes=len(stored.get("sample_changes", ())),
            max_error=float(samples["max_error"].to_numpy().max(initial=0)),
        )


@dataclass(frozen=True)
class ClosingReport:
    """The state of the open ticks. `taken` and `released` count readings over the folder's life."""

    taken: int
    released: int
    open_readings: int
    open_ticks: int
    groups: int
    # Closed ticks are waiting for the election.
    behind: bool
    ended: bool
    counted: list[Counted]


@dataclass(frozen=True)
class WatermarkReport:
    offsets: dict[int, int]
    lags: dict[int, int]
    allowed: dict[int, int]
    holding: int | None
    # The least time that a partition allows, of those from which this run may yet hear.
    awaited: int | None
    fleet_time: int
    closed_before: int
    # The wall time as of which the broker last answered for every partition.
    surveyed_at: int
    # Partitions with too few replicas in sync to take writes.
    blocked: set[int] = field(default_factory=set)
    # The breaks in the topic that --accept-loss has passed over, in the folder's life.
    losses: list[dict[str, Any]] = field(default_factory=list)
    # Ticks are open only because devices have yet to return from a silence or an outage.
    awaiting_return: bool = False


@dataclass(frozen=True)
class IntakeReport:
    counted: list[Counted]
    # A file has none.
    watermark: WatermarkReport | None = None


@dataclass(frozen=True)
class Intake:
    """What a file or a topic has just brought. With `ended`, no more readings follow in this run."""

    admitted: list[Admitted]
    report: IntakeReport
    ended: bool = False


@dataclass(frozen=True)
class Release:
    groups: list[Closed]
    report: ClosingReport
    # In place of groups, where tiles close their own ticks: items, each with its tile.
    mail: Sequence[tuple[int, Any]] = ()


@dataclass(frozen=True)
class Heartbeat:
    """bytewax snapshots a sink only in an epoch in which it got an item."""

    # How many groups of ticks the sink has taken, if that is news.
    written: int | None
