"""The step that keeps a tile's open ticks, and hands each closed one to the tiles in which its devices now are."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ...connectors.tiles.fleets import TileFleets
from ...connectors.tiles.spool import Shares
from ...sampler.time.grid import TickGrid
from ...sampler.time.ticks import OpenTicks, Tick
from ...schemas.settings import ReplaySettings
from ..fleets.fixed import REMOVED, orphans
from ..runtime.operators import State
from ..tiles.items import Order, Piece, Readings

# The home's slots that go to a tile, and their rows there.
_Route = tuple[NDArray[np.intp], NDArray[np.int32]]


class Gathering:
    def __init__(self, settings: ReplaySettings, fleets: TileFleets, spool: Shares | None, state: State | None) -> None:
        """In a replay the readings come from `spool`, and else by mail."""
        self._fleets, self._spool, self._grid = fleets, spool, TickGrid.of(settings)
        self._ticks = OpenTicks.of(settings)
        self._routes = lru_cache(1)(self._find_routes)
        if state:
            self._ticks.restore(state["ticks"])

    def state(self) -> State:
        return {"ticks": self._ticks.state()}

    def handle(self, items: list[Readings | Order]) -> Iterator[tuple[int, Piece]]:
        for item in items:
            if isinstance(item, Readings):
                self._ticks.add(*item)
            else:
                yield from self._close(item)

    def _close(self, order: Order) -> Iterator[tuple[int, Piece]]:
        home, fleet, (routes, removed) = self._fleets.tile, self._fleets[order.revision], self._routes(order.revision)
        end = self._grid.end(order.starts[-1])
        for readings in self._spool.read(home, order.starts[0], end) if self._spool else ():
            self._ticks.add(*readings)
        pieces = {tile: Piece(order, rows, []) for tile, (_, rows) in routes.items()}
        for start in order.starts:
            tick = self._ticks.close_one(start, len(fleet.roster))
            rejects = orphans(fleet, tick, removed, REMOVED) if len(removed) else ()
            if rejects:
                pieces[home].rejects.append(rejects)
            for tile, (slots, _) in routes.items():
                counts = (tick.used - len(rejects), tick.superseded) if tile == home else (0, 0)
                pieces[tile].ticks.append(Tick(start, tick.values.take(slots), tick.times.take(slots), *counts))
        return iter(pieces.items())

    def _find_routes(self, revision: int) -> tuple[dict[int, _Route], NDArray[np.intp]]:
        """And the slots of the devices that have been removed."""
        home, seats = self._fleets.tile, self._fleets.whole.seats(revision)[self._fleets.edge(revision).members]
        own, routes = seats["home"] == home, {}
        for tile in {home, *np.unique(seats["tile"][own]).tolist()} - {-1}:
            slots = np.flatnonzero(own & (seats["tile"] == tile))
            routes[tile] = slots, seats["row"][slots]
        return routes, np.flatnonzero(own & (seats["tile"] < 0))
