"""Plants faults and plumes in the real fleets, and counts what `device_health` and `outliers` make of them."""

import shutil
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from spacefluid.schemas.tables import TIME
from spacefluid.sql import snapshot

from .measuring import PROGRAM, Bench, measure
from .savings import FLEETS

_SETTINGS = {"airbox": ("1h", 10), "europe": ("1d", 10), "highways": ("5m", 8)}
# The rules were chosen on seeds below 100.
_FIRST_SEED, _SEEDS = 1000, 5
_FAULTY_SHARE = 0.04
_SYMPTOMS = {"silence": "silent", "constant": "stuck", "shift": "drifted", "drift": "drifted"}
_PLUMES = 5
_LEAST_FOUND, _MOST_FLAGGED = 0.9, 0.08


class _Fleet:
    def __init__(self, bench: Bench, name: str) -> None:
        self._bench, self._folder, (self._tick, self._tolerance) = bench, FLEETS / name, _SETTINGS[name]
        types = pyarrow.csv.ConvertOptions(column_types={"device_id": pa.string(), "time": TIME, "value": pa.float64()})
        self.readings = pyarrow.csv.read_csv(self._folder / "readings.csv.gz", convert_options=types)
        self.ids, self._devices = np.unique(self.readings["device_id"].to_numpy(), return_inverse=True)
        times = self.readings["time"].cast(pa.int64()).to_numpy()
        self._elapsed = (times - times.min()) / np.ptp(times)
        self._late = self._elapsed >= 2 / 3
        self._links: list[tuple[str, str]] = []

    def judged(self, readings: pa.Table) -> tuple[dict[str, str], set[str]]:
        """The symptoms of `device_health`, and the devices of `outliers`."""
        file, out, links = self._bench.work / "planted.parquet", self._bench.work / "health", self._folder / "links.csv"
        pyarrow.parquet.write_table(readings, file)
        fleet = ["--devices", self._folder / "devices.csv", *(["--links", links] if links.exists() else [])]
        flags = ["--tick", self._tick, "--tolerance", self._tolerance, "--out", out]
        measure([PROGRAM, "replay", file, *fleet, *flags], self._bench.work)
        with snapshot(out) as database:
            symptoms = database.sql("SELECT device_id, symptom FROM device_health WHERE symptom NOTNULL").fetchall()
            outliers = database.sql("SELECT device_id FROM outliers").fetchall()
            self._links = database.sql("SELECT a, b FROM links").fetchall()
        shutil.rmtree(out)
        return dict(symptoms), {device for (device,) in outliers}

    def with_faults(self, random: np.random.Generator) -> tuple[pa.Table, dict[str, str]]:
        values, kept, planted = self.readings["value"].to_numpy().copy(), np.ones(len(self.readings), bool), {}
        for number, device in enumerate(random.choice(len(self.ids), round(_FAULTY_SHARE * len(self.ids)), False)):
            own, step = self._devices == device, random.choice([-1, 1]) * self._tolerance
            fault = planted[self.ids[device]] = list(_SYMPTOMS)[number % len(_SYMPTOMS)]
            if fault == "silence":
                kept &= ~(own & self._late)
            elif fault == "constant":
                values[own & self._late] = values[own].mean()
            elif fault == "shift":
                values[own & self._late] += 2.5 * step
            else:
                values[own] += 3 * step * self._elapsed[own]
        return self._with(values).filter(kept), planted

    def with_plumes(self, random: np.random.Generator) -> tuple[pa.Table, set[str]]:
        """Each raises a device and its neighbours by as much, and for as long, as a planted shift would."""
        centres = set(random.choice(self.ids, _PLUMES, replace=False))
        covered = {end for link in self._links if centres & set(link) for end in link}
        raised = np.isin(self.ids, list(covered))[self._devices] & self._late
        return self._with(self.readings["value"].to_numpy() + 2.5 * self._tolerance * raised), covered

    def with_leaps(self, random: np.random.Generator) -> tuple[pa.Table, set[str]]:
        """Some devices read -143 in a fifth of their readings."""
        chosen = random.choice(len(self.ids), round(_FAULTY_SHARE * len(self.ids)), False)
        wild = np.isin(self._devices, chosen) & (random.random(len(self.readings)) < 1 / 5)
        return self._with(np.where(wild, -143, self.readings["value"].to_numpy())), set(self.ids[chosen])

    def _with(self, values: np.ndarray) -> pa.Table:
        return self.readings.drop_columns("value").append_column("value", [values])


def health(bench: Bench) -> None:
    if not FLEETS.is_dir():
        print(f"\nThe real fleets are not in {FLEETS}, so no faults are planted.")
        return
    print("\n### Planted faults and plumes\n")
    print("| Fleet | View | Faults found | With the right symptom | Flagged when untouched | Flagged for plumes |")
    print("|---|---|---|---|---|---|")
    if missed := [name for name in _SETTINGS if not _report(bench, name)]:
        raise SystemExit(f"device_health finds too few faults or flags too many devices in {', '.join(missed)}.")


def _report(bench: Bench, name: str) -> bool:
    fleet, counts = _Fleet(bench, name), Counter[str]()
    untouched = fleet.judged(fleet.readings)
    for seed in range(_FIRST_SEED, _FIRST_SEED + bench.scaled(_SEEDS)):
        readings, planted = fleet.with_faults(np.random.default_rng(seed))
        symptoms, outliers = fleet.judged(readings)
        counts["planted"] += len(planted)
        counts["right"] += sum(symptoms.get(device) == _SYMPTOMS[fault] for device, fault in planted.items())
        counts.update(device_health=len(planted.keys() & symptoms), outliers=len(planted.keys() & outliers))
    readings, covered = fleet.with_plumes(np.random.default_rng(_FIRST_SEED))
    for view, before, after in zip(("device_health", "outliers"), untouched, fleet.judged(readings), strict=True):
        cells = [
            f"{counts[view]} of {counts['planted']}",
            str(counts["right"]) if view == "device_health" else "",
            f"{len(before) / len(fleet.ids):.1%}",
            f"{len(set(after) - set(before))}, with {len(covered)} devices in them",
        ]
        print(f"| {name} | `{view}` | {' | '.join(cells)} |", flush=True)
    readings, leaping = fleet.with_leaps(np.random.default_rng(_FIRST_SEED))
    erratic = [device for device, symptom in fleet.judged(readings)[0].items() if symptom == "erratic"]
    right, before = len(leaping.intersection(erratic)), list(untouched[0].values()).count("erratic")
    print(f"| {name} | `erratic` | {right} of {len(leaping)} | {right} of {len(erratic)} named | {before} devices | |")
    found, flagged = counts["device_health"] / counts["planted"], len(untouched[0]) / len(fleet.ids)
    return found >= _LEAST_FOUND and flagged <= _MOST_FLAGGED
