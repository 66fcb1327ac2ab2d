"""The steps of a flow with several tiles.

           +-> gather -> elect and write -+
conduct ---+-> gather -> elect and write -+--> join -> sink
           +-> gather -> elect and write -+

A tile's two steps have one key, and so one worker. Every tile answers every order, even with no live device, and the
sink hears of a group only when all have answered. Epochs are the whole flow's, so a durable snapshot of the sink proves
all tiles durable.
"""

from functools import cache, partial

import bytewax.operators as op
from bytewax.dataflow import Stream

from ...connectors.tiles.fleets import TiledFleets, TileFleets
from ...connectors.tiles.spool import Shares
from ...schemas.settings import Settings
from .. import names
from ..cluster.context import ProcessContext
from ..items import Elected, Release
from ..runtime.keys import tile_keys
from ..runtime.operators import State, fleet_step, numbered_step
from ..sources.spool import SPOOL
from ..steps.close import Gathering
from ..steps.join import Joining
from ..steps.stage import Electing


def elect_in_tiles(process: ProcessContext, fleets: TiledFleets, released: Stream[Release]) -> Stream[Elected]:
    settings, keys, part = process.settings, tile_keys(fleets.count), cache(partial(TileFleets, fleets))
    spool = cache(lambda: None if isinstance(settings, Settings) else Shares(process.folder.state / SPOOL))

    def gathering(tile: int, state: State | None) -> Gathering:
        return Gathering(settings, part(tile), spool(), state)

    def electing(tile: int, state: State | None) -> Electing:
        return Electing(settings, part(tile), state)

    mail = op.flat_map("mail", released, lambda release: release.mail)
    parts = numbered_step(names.TILE, numbered_step(names.GATHER, mail, keys, gathering), keys, electing)
    return fleet_step(names.JOIN, [parts], partial(Joining, settings, fleets))
