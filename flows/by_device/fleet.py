"""The `rounds` engine for a fleet that is one tile."""

from collections.abc import Iterator

from ...connectors.store.fleets import Fleets
from ...schemas.settings import ReplaySettings
from ..engines.rounds import TileRounds
from ..items import Closed, Elected
from ..runtime.operators import State
from .barrier import unsettled


class FleetRounds:
    """Shares the barrier's stored state, so that a folder can go on with or without `--key-by-device`."""

    def __init__(self, settings: ReplaySettings, fleets: Fleets, state: State | None) -> None:
        self._tile, self._unsettled = TileRounds(settings, fleets, None), unsettled(state)

    def handle(self, items: list[Closed | int]) -> Iterator[Elected]:
        """A number is the sink's feedback. It rouses the step, since `close` may be waiting for the stored groups."""
        groups, self._unsettled = [*self._unsettled, *(item for item in items if isinstance(item, Closed))], []
        return self._tile.handle(groups)

    def state(self) -> State:
        return {"groups": []}
