"""All that differs between the modes of a flow, decided once for each signal, so that no step has to ask."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import pyarrow as pa

from ..connectors.spool import Spool
from ..connectors.store.folder import Folder
from ..connectors.store.superseded import superseded_rows
from ..sampler.time.grid import TickGrid
from ..sampler.time.ticks import OpenTicks, Tick
from ..schemas.settings import ReplaySettings, Settings
from ..schemas.tables import tables_of
from .engines.elected import Engine
from .engines.rounds import Rounds
from .engines.settled import Settled
from .fleets.fixed import FixedFleet
from .fleets.model import FleetModel
from .fleets.moving import MovingFleet
from .items import Readings, Rows
from .messages import NoMessages, TopicMessages

SPOOL = "spool"


class Plan:
    """Making one reads nothing, so it may come before the folder does."""

    def __init__(self, settings: ReplaySettings, folder: Folder) -> None:
        self.settings, self.folder, self.grid = settings, folder, TickGrid.of(settings)
        self.fleet: FleetModel = (MovingFleet if settings.moves else FixedFleet)(settings, folder)
        self.shards = self.fleet.shards
        self.engine: Callable[[], Engine] = partial(Rounds if settings.engine == "rounds" else Settled, settings)
        self.messages: Callable[[Any], NoMessages] = NoMessages
        # Whether the history is finished once the source has ended.
        self.finishes = True
        if isinstance(settings, Settings):
            self.messages, self.finishes = partial(TopicMessages, settings), False
        # The most ticks in a group, and the most devices summed over its ticks and shards.
        self.group_limits = 512, self.shards[0].rows_in_group * len(self.shards)
        if settings.key_by_device:
            # The rounds of a group share its links.
            self.group_limits = 1 if settings.moves else 16, 1 << 14

    @cached_property
    def tables(self) -> dict[str, pa.Schema]:
        """Those that the folder stores."""
        return tables_of(self.folder.manifest().settings)

    @cached_property
    def spool(self) -> Spool:
        """A stream's is empty."""
        return Spool(self.folder.state / SPOOL, self.grid)

    def open_ticks(self) -> OpenTicks:
        return OpenTicks.of(self.settings, keep_all=self.settings.all_readings)

    def raw_rows(self, ticks: list[Tick], roster: pa.Array) -> Rows:
        """What --all-readings adds."""
        if not self.settings.all_readings:
            return {}
        parts = (superseded_rows(tick, roster, in_order=self.settings.needs_order) for tick in ticks)
        return {"superseded_readings": pa.concat_tables(parts)}

    def spooled(self, shard: int, starts: list[int]) -> Iterator[Readings]:
        for rows in self.spool.read(shard, starts[0], self.grid.end(starts[-1])):
            yield Readings(rows["slot"], rows["time"], rows["value"], rows["extras"])
