"""The paper's 144 synthetic experiments, run through the election that the service uses."""

from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..sampler.election import Election
from ..sampler.topology import Topology, build_topology
from ..schemas.sampling import ElectionSettings, TopologySettings
from .rows import Row
from .scenarios import DEPLOYMENTS, PAPER_DEVICES, STILL_SIGNALS, Arena

METRICS = ("diff", "distance", "mix")
STRENGTHS = ("mean", "value", "variance")
KEYS = ("deployment", "signal", "metric", "strength")
FIGURES = ("regions", "mean_size", "std_of_means", "mean_of_stds", "std_of_stds")


def paper_rule(metric: str, strength: str) -> ElectionSettings:
    return ElectionSettings(metric=metric, strength=strength, tolerance=5, epsilon=0.01)


def paper_topology(arena: Arena) -> Topology:
    """Devices keep the arena's order, because its ids rise."""
    return build_topology(arena.devices, None, TopologySettings(neighbours=8))


def run_experiments(seeds: int, on_seed: Callable[[int], None] = lambda done: None) -> list[Row]:
    """A row per experiment, with each figure's mean over seeds 0 to `seeds` - 1."""
    totals = {key: np.zeros(len(FIGURES)) for key in product(DEPLOYMENTS, STILL_SIGNALS, METRICS, STRENGTHS)}
    times = np.zeros(PAPER_DEVICES, np.int64)
    for seed in range(seeds):
        for deployment in DEPLOYMENTS:
            arena = Arena(PAPER_DEVICES, seed, deployment)
            topology = paper_topology(arena)
            for metric, strength in product(METRICS, STRENGTHS):
                election = Election(topology, paper_rule(metric, strength))
                for tick, (signal, values) in enumerate(arena.signals.items()):
                    leader = election.elect(tick, values, times).leader
                    totals[deployment, signal, metric, strength] += paper_figures(values, leader)
        on_seed(seed + 1)
    return [dict(zip(KEYS + FIGURES, (*key, *(totals[key] / seeds).tolist()), strict=True)) for key in sorted(totals)]


def paper_figures(values: NDArray[np.float64], leader: NDArray[np.int32]) -> NDArray[np.float64]:
    """The five FIGURES of one tick. As in the authors' results, deviations divide by n - 1 and are 0 for one value."""
    live = leader >= 0
    _, region, sizes = np.unique(leader[live], return_inverse=True, return_counts=True)
    means = np.bincount(region, values[live]) / sizes
    stds = np.sqrt(np.bincount(region, (values[live] - means[region]) ** 2) / np.maximum(sizes - 1, 1))
    return np.array([len(sizes), sizes.mean(), _deviation(means), stds.mean(), _deviation(stds)])


def _deviation(values: NDArray[np.float64]) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else 0.0
