"""The links as the kernels walk them.

Ids say nothing about position, so in id order each step along a link of a large fleet misses the processor's cache.
A large fleet is therefore renumbered along a space-filling curve. Neighbours stay listed in id order and ties are
broken by `index`, so the election and hold give the same result under any numbering.
"""

from functools import cached_property

import numpy as np

from ..compiled import Array, kernel
from .topology import Topology

_FITS_IN_CACHE = 30_000


class Graph:
    """`index[node]` is a node's device in the topology, and `node[device]` is the reverse."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.index = self.node = np.arange(len(topology), dtype=np.int32)
        self.starts, self.neighbours = topology.starts, topology.neighbours
        self._renumbered = False
        if len(topology) > _FITS_IN_CACHE and topology.places is not None:
            self._renumbered = True
            self.index = topology.places.along_curve(self.index)
            self.node = np.empty_like(self.index)
            self.node[self.index] = np.arange(len(topology))
            self.starts = np.concatenate([[0], np.cumsum(np.diff(topology.starts)[self.index])])
            self.neighbours = np.empty_like(topology.neighbours)
            _renumber(topology.starts, topology.neighbours, self.node, self.starts, self.neighbours)

    def by_node(self, by_device: np.ndarray) -> np.ndarray:
        return by_device.take(self.index, axis=0) if self._renumbered else by_device

    def by_device(self, by_node: np.ndarray) -> np.ndarray:
        return by_node.take(self.node, axis=0) if self._renumbered else by_node

    def as_devices(self, nodes: np.ndarray) -> np.ndarray:
        """The devices that these nodes are. -1 stays -1."""
        return np.where(nodes < 0, nodes, self.index.take(nodes)) if self._renumbered else nodes

    def as_nodes(self, devices: np.ndarray) -> np.ndarray:
        return np.where(devices < 0, devices, self.node.take(devices)) if self._renumbered else devices

    def strongest_first(self, chosen: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """The nodes where `chosen` is true, by falling strength and then by id."""
        nodes = self.node[self.by_device(chosen)]
        return nodes[np.argsort(-strengths[nodes], kind="stable")]

    @cached_property
    def owners(self) -> np.ndarray:
        """The node to which each entry of `neighbours` belongs."""
        return np.repeat(np.arange(len(self.index), dtype=np.int32), np.diff(self.starts))

    @cached_property
    def pairs(self) -> np.ndarray:
        """A row for each link, with its two nodes."""
        forward = self.owners < self.neighbours
        return np.column_stack([self.owners[forward], self.neighbours[forward]])

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length of each entry of `neighbours`, NaN where it is unknown."""
        return self.topology.lengths[self._entries()] if self._renumbered else self.topology.lengths

    def _entries(self) -> np.ndarray:
        """Where each entry of `neighbours` stands in the topology."""
        entries = np.repeat(self.topology.starts[self.index] - self.starts[:-1], np.diff(self.starts))
        entries += np.arange(len(entries))
        return entries


@kernel
def _renumber(starts: Array, neighbours: Array, node: Array, new_starts: Array, new_neighbours: Array) -> None:
    """Compiled, since a fleet that moves is renumbered in every tick."""
    for device in range(len(node)):
        shift = new_starts[node[device]] - starts[device]
        for link in range(starts[device], starts[device + 1]):
            new_neighbours[link + shift] = node[neighbours[link]]
