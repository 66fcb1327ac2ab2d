"""Gets the election's kernels ready while a replay still reads its input."""

import numpy as np
import pyarrow as pa

from ...sampler.fleet.topology import Topology
from ...sampler.strategies.election import Election
from ...schemas.sampling import METRICS, STRENGTHS
from ...schemas.settings import ReplaySettings


def warm_up(settings: ReplaySettings) -> None:
    """By electing two devices. A user's own rule is shown no made-up readings."""
    if settings.engine != "settled" or settings.metric not in METRICS or settings.strength not in STRENGTHS:
        return
    devices = pa.table({"device_id": ["a", "b"], "x": [0.0, 1.0], "y": [0.0, 0.0]})
    election = Election(Topology.from_pairs(devices, np.array([0]), np.array([1])), settings)
    for tick in range(2):
        election.elect(tick, np.ones(2), np.full(2, tick))
