"""How strong each device of a fleet is in a tick."""

from collections.abc import Callable

import numpy as np

from ...schemas.sampling import STRENGTHS, ElectionSettings
from ..compiled import Array, kernel, shared
from ..fleet.graph import Graph
from .bound import Bound
from .checks import given_strengths
from .custom import CustomStrength
from .device_strength import strength_of

shared(strength_of)


def strength_on(graph: Graph, settings: ElectionSettings) -> Callable[[np.ndarray], np.ndarray]:
    """A function from a tick's values to each node's strength, which means nothing where the node is not live."""
    name, bound = settings.strength, Bound.of(settings).for_kernels()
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
        _each(graph.starts, graph.neighbours, values, bound, STRENGTHS.index(name), strengths)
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
def _each(starts: Array, neighbours: Array, values: Array, bound: Bound, kind: int, strengths: Array) -> None:
    for node in range(len(values)):
        strengths[node] = strength_of(kind, bound, values[node], values, neighbours[starts[node] : starts[node + 1]])
