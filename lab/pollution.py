"""The paper's PM10 experiment: two metrics, each with and without barriers at country borders."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..connectors.fleet.devices import read_devices
from ..sampler.fleet.topology import build_topology
from ..sampler.strategies.election import Election
from ..schemas.errors import InputError
from ..schemas.sampling import ElectionSettings
from .experiments import FIGURES, paper_figures
from .history import History, load_history
from .rows import Row
from .settings import HistorySettings

# Costs and tolerances are in metres, and class limits in µg/m³.
_RULES = {
    "dist": {"metric": "distance", "tolerance": 200_000},
    "sigma": {
        "metric": "classes",
        "tolerance": 2_000_000,
        "class_limits": (45, 100, 150, 200, 300),
        "class_penalty": 1_000_000,
    },
}
_READINGS = ("readings.csv", "readings.csv.gz", "readings.parquet")


@dataclass(frozen=True)
class Pollution:
    history: History
    # For each metric and whether borders are barriers: a row per day, with the paper's five figures.
    figures: dict[tuple[str, bool], NDArray[np.float64]]

    def rows(self) -> list[Row]:
        """Means over the days."""
        return [
            {"metric": metric, "barriers": barriers} | dict(zip(FIGURES, days.mean(axis=0).tolist(), strict=True))
            for (metric, barriers), days in self.figures.items()
        ]


def run_pollution(folder: Path) -> Pollution:
    """`folder` holds devices.csv, with lat, lon and country, and daily readings."""
    readings = next((folder / name for name in _READINGS if (folder / name).is_file()), None)
    if readings is None:
        raise InputError(f"{folder} holds none of {', '.join(_READINGS)}.")
    path = folder / "devices.csv"
    settings = HistorySettings(devices=path, tick=timedelta(days=1), retain=0, neighbours=6, max_range=100_000)
    devices = read_devices(path, settings)
    if missing := {"lat", "lon", "country"} - {name.lower() for name in devices.column_names}:
        raise InputError(f"{path} has no column {min(missing)}; the PM10 experiment needs lat, lon and country.")
    history = load_history([readings], settings)
    country = next(name for name in devices.column_names if name.lower() == "country")
    fenced = build_topology(devices, None, settings.model_copy(update={"barrier": country}))
    figures = {}
    for name, rule in _RULES.items():
        for barriers, topology in ((False, history.topology), (True, fenced)):
            election = Election(topology, ElectionSettings(strength="value", hop_cost=1000, **rule))
            ticks = zip(history.starts, history.values, history.times, strict=True)
            figures[name, barriers] = np.array(
                [paper_figures(values, election.elect(start, values, times).leader) for start, values, times in ticks]
            )
    return Pollution(history, figures)
