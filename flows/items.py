"""What moves between steps, in the order of the flow. Each item is data or an instruction, for a whole batch."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..connectors.spool import TickCounts
from ..connectors.store.folder import Savings
from ..sampler.fleet.topology import Topology
from ..sampler.moving.roster import NO_IDS
from ..sampler.readings.batches import Decoded
from ..sampler.readings.places import Axes
from ..sampler.strategies.regions import Regions
from ..sampler.time.ticks import Tick
from ..schemas.episodes import EpisodeCounts

# Pairs of a tick's start and the revision of the fleet that holds from it, oldest first.
Schedule = tuple[tuple[int, int], ...]
Rows = dict[str, pa.Table]


@dataclass(frozen=True)
class Arrival:
    """A batch of one partition's messages, decoded for one signal."""

    partition: int
    next_offset: int
    at: int
    decoded: Decoded


@dataclass(frozen=True)
class Readings:
    """By their devices' slots. `fixes` has a row for each, with as many coordinates as the fleet's model takes."""

    slots: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    times: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    values: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    fixes: NDArray[np.float64] = field(default_factory=lambda: np.empty((0, 0)))
    # The ids that take the next slots, and the fleet's kind of coordinates once readings or a table have decided it.
    new_ids: pa.Array = field(default_factory=lambda: NO_IDS)
    axes: Axes | None = None
    shard: int = 0


@dataclass(frozen=True)
class Admitted:
    """`ticks` counts the readings that belong in open ticks: those given here, and those that wait in the spool."""

    schedule: Schedule
    close_before: int
    readings: Readings
    ticks: TickCounts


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
class CloseTicks:
    """Tells a shard to close a group of successive ticks, under one revision of the device table."""

    shard: int
    revision: int
    starts: list[int]


@dataclass(frozen=True)
class ClosingReport:
    open_readings: int
    open_ticks: int
    # How many have been released in the folder's life.
    groups: int
    # Closed ticks are waiting for the election.
    behind: bool
    ended: bool


@dataclass(frozen=True)
class Closed:
    """A group of closed ticks, indexed as the shard's topology is in this revision."""

    shard: int
    revision: int
    ticks: list[Tick]


@dataclass(frozen=True)
class Piece(Closed):
    """Of those devices of the shard that have one home. Its ticks are indexed as `rows`, their rows in the shard."""

    rows: NDArray[np.int32]


@dataclass(frozen=True)
class LeftOut:
    """Readings that go no further than their ticks' closing, and how many groups end there for want of a device."""

    counted: Counted
    groups: int
    # What is stored of the readings that the ticks' values were made of.
    rows: Rows


@dataclass(frozen=True)
class Elected:
    """A shard's group, with its rows by table. It has regions and a topology for each tick."""

    shard: int
    revision: int
    rows: Rows
    seconds: float
    regions: Sequence[Regions]
    topologies: Sequence[Topology]


@dataclass(frozen=True)
class Tallied:
    group: Elected
    savings: Savings


@dataclass(frozen=True)
class Scene:
    """The devices among which episodes are sought: their slots, and each tick's start, values and links."""

    slots: NDArray[np.int32]
    ticks: list[tuple[int, NDArray[np.float64], Topology]]
    # What ties it to the scenes of other shards: its devices' rows in the fleet, and both ends of the links that leave.
    rows: NDArray[np.int32]
    border: NDArray[np.int32]


@dataclass(frozen=True)
class Staged:
    """Rows on their way to a commit: those still in memory, and the folders of those that are files already."""

    rows: Rows
    folders: tuple[str, ...]
    assignment_changes: int
    sample_changes: int
    max_error: float
    election_seconds: float
    savings: Savings


@dataclass(frozen=True)
class ShardResult:
    shard: int
    revision: int
    # The shard's share of each row of `ticks`.
    ticks: pa.Table
    staged: Staged
    scenes: list[Scene]
    # What Kafka messages are made from.
    excerpt: Rows


@dataclass(frozen=True)
class Joined:
    """A group of the whole fleet. Its rows include the messages for the outbox."""

    revision: int
    staged: Staged
    episodes: EpisodeCounts | None
    # Readings of the ticks in which no device was live.
    counted: Counted


@dataclass(frozen=True)
class Written:
    """How many groups have reached the commit. The first of a run also rouses the shard that may have stored some."""

    groups: int
    shard: int = 0


@dataclass(frozen=True)
class Heartbeat:
    """bytewax snapshots a sink only in an epoch in which it got an item."""
