"""The seam between the election and the ways to divide a tick. `STRATEGIES` in election.py lists them."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from ...schemas.sampling import ElectionSettings
from ..compiled import Array
from ..fleet.graph import Graph
from ..rules.bound import Bound
from .regions import Regions

State = dict[str, Any] | None


class Field(NamedTuple):
    """A tick as kernels take it: by node, with the graph's arrays. A value is NaN where its node is not live."""

    starts: Array
    neighbours: Array
    devices: Array
    values: Array
    strengths: Array
    bound: Bound


class ClosedTick(NamedTuple):
    """`values` and `times` are by device."""

    start: int
    values: np.ndarray
    times: np.ndarray
    field: Field


class Strategy(Protocol):
    """Divides a closed tick: each live device is in one connected region, within the bound of its estimate, and each
    sample is a reading that the region's leader reported.

    The result depends on the arguments alone, and changes none of them. All that must last is in the state: builtins
    and numpy arrays, by device, or None at first. A stored state may come back under another tolerance.
    """

    graph: Graph
    settings: ElectionSettings

    def __init__(self, graph: Graph, settings: ElectionSettings) -> None:
        self.graph, self.settings = graph, settings

    def divide(self, tick: ClosedTick, state: State) -> tuple[Regions, State]: ...

    def renumbered(self, state: dict[str, Any], old_ids: pa.StringArray, new_ids: pa.StringArray) -> State:
        """The state for an edited fleet. The next tick mends whatever the edit broke."""
        return state
