"""How strong each device is in a tick. protocol.py has the same formulas for a single device.

Rounding decides ties, so every sum runs in one order: the device's own term, then its live neighbours by id.
Sums of finite readings may overflow to an infinity, which still ranks, but never to NaN.
"""

from collections.abc import Callable

import numpy as np

from ...schemas.sampling import STRENGTHS, ElectionSettings
from ..compiled import Array, kernel
from ..fleet.graph import Graph
from .checks import given_strengths
from .custom import CustomStrength


def strength_on(graph: Graph, settings: ElectionSettings) -> Callable[[np.ndarray], np.ndarray]:
    """A function from a tick's values to each node's strength, which means nothing where the node is not live."""
    name = settings.strength
    if (given := given_strengths(graph.topology, settings)) is not None:
        column = graph.by_node(given)
        return lambda _: column
    if name not in STRENGTHS:
        function = CustomStrength(name)
        return lambda values: _custom(graph, function, values)
    if name == "value":
        return lambda values: values

    def built_in(values: np.ndarray) -> np.ndarray:
        strengths = np.empty(len(values))
        if name == "agreement":
            _agreement(graph.starts, graph.neighbours, values, settings.tolerance, strengths)
        else:
            _moment(graph.starts, graph.neighbours, values, name == "variance", strengths)
        return strengths

    return built_in


def _custom(graph: Graph, function: CustomStrength, values: np.ndarray) -> np.ndarray:
    """One call for each number of live neighbours, so that no row needs padding. A lone device leads anyway."""
    live = ~np.isnan(values)
    heard = live[graph.owners] & live[graph.neighbours]
    around = values[graph.neighbours[heard]]
    counts = np.bincount(graph.owners[heard], minlength=len(values))
    firsts = np.cumsum(counts) - counts
    strengths = np.zeros(len(values))
    for count in np.unique(counts[counts > 0]):
        nodes = np.flatnonzero(counts == count)
        strengths[nodes] = function(values[nodes], around[firsts[nodes, None] + np.arange(count)])
    return strengths


@kernel
def _agreement(starts: Array, neighbours: Array, values: Array, tolerance: float, strengths: Array) -> None:
    for node in range(len(values)):
        total = 0.0
        for link in range(starts[node], starts[node + 1]):
            term = 1.0 - abs(values[neighbours[link]] - values[node]) / tolerance
            total += term if term > 0.0 else 0.0  # NaN, from a device that is not live, adds nothing.
        strengths[node] = total


@kernel
def _moment(starts: Array, neighbours: Array, values: Array, variance: bool, strengths: Array) -> None:
    for node in range(len(values)):
        total, count = values[node], 1
        for link in range(starts[node], starts[node + 1]):
            value = values[neighbours[link]]
            if value == value:
                total += value
                count += 1
        strengths[node] = mean = total / count
        if variance:
            total = (mean - values[node]) * (mean - values[node])
            for link in range(starts[node], starts[node + 1]):
                value = values[neighbours[link]]
                if value == value:
                    total += (mean - value) * (mean - value)
            strengths[node] = total / count
