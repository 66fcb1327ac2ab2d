"""--offsets beside hold and a deadband: updates under the same bound, and the election's CPU time."""

import time
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d

from spacefluid.lab.history import History, load_history
from spacefluid.lab.plumes import AirQuality
from spacefluid.lab.settings import HistorySettings
from spacefluid.lab.tuning.baselines import deadband_sends
from spacefluid.lab.tuning.costs import tallied
from spacefluid.sampler.fleet.topology import build_topology
from spacefluid.sampler.rules.bound import Bound
from spacefluid.sampler.strategies.election import Election
from spacefluid.sampler.strategies.regions import Regions
from spacefluid.schemas.sampling import ElectionSettings, TopologySettings

from .measuring import Bench
from .savings import FLEETS

# The folder, the value's column, the tick and the tolerance.
_REAL = [
    ("airbox", "value", "1h", 10),
    ("europe", "value", "1d", 10),
    ("highways", "value", "5m", 8),
    ("molene", "temperature", "1h", 1),
    ("molene", "humidity", "1h", 5),
]


def offsets(bench: Bench) -> None:
    print("\n### Offsets beside hold and a deadband\n")
    print("| Fleet | Deadband's messages | Updates of that: offsets | hold | Speed of offsets, of hold's |")
    print("|---|---|---|---|---|")
    for name, history, tolerance in _fleets(bench):
        bound, rules = Bound(tolerance), [ElectionSettings(tolerance=tolerance, offsets=on) for on in (True, False)]
        messages = int(deadband_sends(history.values, bound).sum())
        # This also compiles both before they are timed.
        updates = [sum(each.updates for *_, each in tallied(history, _elect(history, rule), bound)) for rule in rules]
        seconds = np.array([[_seconds(history, rule) for rule in rules] for _ in range(bench.repeats)])
        shares = " | ".join(f"{count / messages:.2f}" for count in updates)
        print(f"| {name} | {messages:,} | {shares} | {np.median(seconds[:, 1] / seconds[:, 0]):.2f} |", flush=True)
    if not FLEETS.is_dir():
        print(f"\nThe real fleets are not in {FLEETS}, so they are not measured.")


def _fleets(bench: Bench) -> Iterator[tuple[str, History, float]]:
    for name, column, tick, tolerance in _REAL if FLEETS.is_dir() else []:
        links = FLEETS / name / "links.csv"
        files = {"devices": FLEETS / name / "devices.csv", "links": links if links.exists() else None}
        settings = HistorySettings.model_validate(files | {"tick": tick, "retain": 0, "value_field": column})
        label = f"`{name}`" if column == "value" else f"`{name}`, {column}"
        yield label, load_history([FLEETS / name / "readings.csv.gz"], settings), tolerance
    air = AirQuality(bench.scaled(100_000), 0)
    yield f"Plumes, {len(air.devices):,} devices", _history(air, np.array([air.values(t) for t in range(48)])), 5
    # Devices that have nothing in common, which is the worst case for regions.
    air, noise = AirQuality(500, 0), np.random.default_rng(0).normal(size=(600, 500))
    yield "Independent smooth curves", _history(air, 30 * gaussian_filter1d(noise, 20, axis=0)), 1
    yield "Independent random walks", _history(air, 0.3 * noise.cumsum(axis=0)), 1


def _history(air: AirQuality, values: np.ndarray) -> History:
    topology, starts = build_topology(air.devices, None, TopologySettings()), np.arange(len(values))
    return History(topology, starts, values, np.broadcast_to(starts[:, None], values.shape), values.size)


def _elect(history: History, rule: ElectionSettings) -> Iterator[Regions]:
    return map(Election(history.topology, rule).elect, history.starts, history.values, history.times)


def _seconds(history: History, rule: ElectionSettings) -> float:
    ticks, began = _elect(history, rule), time.process_time()
    for _ in ticks:
        pass
    return time.process_time() - began
