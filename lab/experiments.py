"""The paper's 144 synthetic experiments, run through the election that the service uses."""

from collections import defaultdict
from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..sampler.fleet.topology import Topology, build_topology
from ..sampler.strategies.election import Election
from ..schemas.sampling import ElectionSettings, TopologySettings
from .rows import Row
from .scenarios import DEPLOYMENTS, PAPER_DEVICES, Arena

METRICS = ("diff", "distance", "mix")
STRENGTHS = ("mean", "value", "variance")
KEYS = ("deployment", "signal", "metric", "strength")
FIGURES = ("regions", "mean_size", "std_of_means", "mean_of_stds", "std_of_stds")

# By the KEYS of an experiment: a row of FIGURES for each seed, from seed 0.
Runs = dict[tuple[str, ...], NDArray[np.float64]]


def paper_rule(metric: str, strength: str) -> ElectionSettings:
    return ElectionSettings(metric=metric, strength=strength, tolerance=5, epsilon=0.01)


def paper_topology(arena: Arena) -> Topology:
    """Devices keep the arena's order, because its ids rise."""
    return build_topology(arena.devices, None, TopologySettings(neighbours=8))


def run_experiments(seeds: int, on_seed: Callable[[int], None] = lambda done: None) -> Runs:
    runs: Runs = defaultdict(lambda: np.empty((seeds, len(FIGURES))))
    times = np.zeros(PAPER_DEVICES, np.int64)
    for seed in range(seeds):
        for deployment in DEPLOYMENTS:
            arena = Arena(PAPER_DEVICES, seed, deployment)
            topology = paper_topology(arena)
            for metric, strength in product(METRICS, STRENGTHS):
                election = Election(topology, paper_rule(metric, strength))
                for tick, (signal, values) in enumerate(arena.signals.items()):
                    leader = election.elect(tick, values, times).leader
                    runs[deployment, signal, metric, strength][seed] = paper_figures(values, leader)
        on_seed(seed + 1)
    return dict(sorted(runs.items()))


def averaged(runs: Runs) -> list[Row]:
    """A row per experiment, with each figure's mean over the seeds."""
    return [dict(zip(KEYS + FIGURES, (*key, *run.mean(axis=0).tolist()), strict=True)) for key, run in runs.items()]


def paper_figures(values: NDArray[np.float64], leader: NDArray[np.int32]) -> NDArray[np.float64]:
    """The five FIGURES of one tick. As in the authors' results, deviations divide by n - 1 and are 0 for one value."""
    live = leader >= 0
    _, region, sizes = np.unique(leader[live], return_inverse=True, return_counts=True)
    means = np.bincount(region, values[live]) / sizes
    stds = np.sqrt(np.bincount(region, (values[live] - means[region]) ** 2) / np.maximum(sizes - 1, 1))
    return np.array([len(sizes), sizes.mean(), _deviation(means), stds.mean(), _deviation(stds)])


def _deviation(values: NDArray[np.float64]) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else 0.0
