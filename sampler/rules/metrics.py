"""What each link costs in a tick. protocol.py has the same formulas for a single device."""

from collections.abc import Callable

import numpy as np

from ...schemas.sampling import METRICS, ElectionSettings
from ..fleet.graph import Graph
from .custom import CustomMetric


def metric_on(graph: Graph, settings: ElectionSettings) -> Callable[[np.ndarray], np.ndarray]:
    """A function from a tick's values to what each entry of `graph.neighbours` pays to follow through its owner."""
    least = settings.least_cost

    def difference(per_node: np.ndarray) -> np.ndarray:
        return np.abs(per_node[graph.neighbours] - per_node[graph.owners])

    def diff(values: np.ndarray) -> np.ndarray:
        return np.maximum(least, difference(values))

    def distance(_: np.ndarray) -> np.ndarray:
        return graph.lengths + settings.hop_cost

    def mix(values: np.ndarray) -> np.ndarray:
        return diff(values) * np.maximum(least, graph.lengths)

    def classes(values: np.ndarray) -> np.ndarray:
        return distance(values) + settings.class_penalty * difference(np.searchsorted(settings.class_limits, values))

    if settings.metric in METRICS:
        return {"diff": diff, "distance": distance, "mix": mix, "classes": classes}[settings.metric]
    function = CustomMetric(settings.metric)

    def custom(values: np.ndarray) -> np.ndarray:
        followers, relays = values[graph.neighbours], values[graph.owners]
        live = ~(np.isnan(followers) | np.isnan(relays))
        costs = np.full(len(live), np.inf)
        if live.any():
            costs[live] = function(followers[live], relays[live], graph.lengths[live])
        return costs

    return custom
