"""What moves between the steps of a flow with tiles."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...connectors.store.folder import Savings
from ...sampler.time.ticks import Tick
from ..items import Counted, Filed


class Order(NamedTuple):
    """Tells every tile to close these ticks. Groups are numbered over the folder's life."""

    group: int
    revision: int
    starts: list[int]


class Readings(NamedTuple):
    """By the slots of their home tile."""

    slots: NDArray[np.int32]
    times: NDArray[np.int64]
    values: NDArray[np.float64]


@dataclass(frozen=True)
class Piece:
    """A group's closed ticks, for some rows of a tile. Only the piece from the tile itself counts readings."""

    order: Order
    rows: NDArray[np.int32]
    ticks: list[Tick]
    rejects: list[pa.Table] = field(default_factory=list)


class Hot(NamedTuple):
    """Devices that are near or past a limit, or just were, by the fleet's rows. `values` has a row for each tick."""

    rows: NDArray[np.int32]
    values: NDArray[np.float64]
    # The ends of their links.
    a: NDArray[np.int32]
    b: NDArray[np.int32]


@dataclass(frozen=True)
class Part:
    """What the whole fleet needs to know of a tile's group. The rows themselves are in the staged files."""

    order: Order
    tile: int
    # The tile's share of each row of `ticks`.
    ticks: pa.Table
    filed: Filed
    seconds: float
    savings: Savings
    counted: list[Counted]
    hot: Hot | None
    # What the output topics are made from, in a stream.
    samples: pa.Table | None
    assignments: pa.Table | None
