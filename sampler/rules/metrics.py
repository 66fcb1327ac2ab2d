"""What links cost, under any metric but `band`. The settled engine passes a fleet's links, and a device its own."""

import numpy as np

from ...schemas.sampling import METRICS, ElectionSettings
from .bound import Bound, difference
from .custom import CustomMetric


class LinkCosts:
    def __init__(self, settings: ElectionSettings) -> None:
        self._settings, self._custom = settings, None if settings.metric in METRICS else CustomMetric(settings.metric)

    @np.errstate(over="ignore", invalid="ignore")  # An infinite cost is just a link that nobody takes.
    def __call__(self, followers: np.ndarray, relays: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """What a device with each of the first values pays to follow through a neighbour with the second."""
        settings, name, least = self._settings, self._settings.metric, self._settings.least_cost
        if name == "distance":
            return lengths + settings.hop_cost
        if name == "classes":
            steps = np.searchsorted(settings.class_limits, followers) - np.searchsorted(settings.class_limits, relays)
            return lengths + settings.hop_cost + settings.class_penalty * np.abs(steps)
        if self._custom is None:
            costs = np.maximum(least, difference(Bound.of(settings), followers, relays))
            return costs if name == "diff" else costs * np.maximum(least, lengths)
        live, costs = ~(np.isnan(followers) | np.isnan(relays)), np.full(len(relays), np.inf)
        if live.any():
            costs[live] = self._custom(followers[live], relays[live], lengths[live])
        return costs
