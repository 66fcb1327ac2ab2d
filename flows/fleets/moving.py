"""The gate of a stream whose readings name its devices."""

import numpy as np
from numpy.typing import NDArray

from ...connectors.store.fleets import Fleets
from ...sampler.moving.roster import Roster, Sightings
from ...sampler.readings.batches import Decoded
from ...sampler.readings.screening import Screening
from ...schemas.settings import Settings
from ..runtime.operators import State
from ..steps.admit import Admission, Arrival


class OpenAdmission(Admission):
    def __init__(self, settings: Settings, fleets: Fleets, state: State | None) -> None:
        super().__init__(settings, fleets, state)
        self._roster = Roster(settings, state and state["roster"])
        self._enrolled = 0

    def state(self) -> State:
        return super().state() | {"roster": self._roster.state()}

    def _follow_fleet(self) -> None:
        super()._follow_fleet()
        for _, revision in self._schedule:
            if revision > self._enrolled:
                self._roster.enrol(self._fleets[revision].topology.ids)
                self._enrolled = revision

    def _screen(self, arrival: Arrival) -> tuple[NDArray[np.int32], Screening]:
        return self._roster.screen(arrival.decoded, arrival.at)

    def _fleet_size(self) -> int:
        return len(self._roster)

    def _sightings(self, decoded: Decoded | None = None, screening: Screening | None = None) -> Sightings:
        if decoded is None or decoded.places is None or screening is None:
            return Sightings(self._roster.news())
        return Sightings(self._roster.news(), decoded.places[screening.passed])
