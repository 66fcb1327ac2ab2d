"""Estimates in gaps and between devices: their errors on the real fleets, their speed, and their growth."""

import shutil
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from scipy.spatial import KDTree

from spacefluid.field import estimate, fill
from spacefluid.field.estimator import open_estimator
from spacefluid.field.grid import Grid
from spacefluid.sampler.field.frames import median
from spacefluid.sampler.field.search import NEIGHBOURS
from spacefluid.sampler.fleet.places import EARTH_RADIUS
from spacefluid.schemas.tables import TIME
from spacefluid.sql import connect

from .fleets import fleet
from .measuring import PROGRAM, Bench, Contender, measure, race, ratio
from .savings import FLEETS

# The tick, the tolerance and the column of values.
_SETTINGS = {
    "airbox": ("1h", 10, "value"),
    "europe": ("1d", 10, "value"),
    "highways": ("5m", 8, "value"),
    "molene": ("1h", 1, "temperature"),
}
_GAPS, _FOLDS, _TICKS, _SIMPLE_NEIGHBOURS, _SIDE = (3, 12, 48), 5, 24, 8, 200
_GROWTH_TICKS = 48


class _Real:
    """`values` has a row for each tick and a column for each device."""

    def __init__(self, name: str, work: Path) -> None:
        self.name, self._work, column = name, work, _SETTINGS[name][2]
        options = pyarrow.csv.ConvertOptions(
            column_types={"device_id": pa.string(), "time": TIME, column: pa.float64()}
        )
        self.devices, readings = (
            pyarrow.csv.read_csv(FLEETS / name / file, convert_options=options)
            for file in ("devices.csv", "readings.csv.gz")
        )
        self.ids = self.devices["device_id"].to_pylist()
        self.times = np.unique(readings["time"].to_numpy())
        self.values = self.matrix(readings, "time", "device_id", column)
        self.lon, self.lat = (self.devices[axis].to_numpy() for axis in ("lon", "lat"))
        lon, lat = np.radians(self.lon), np.radians(self.lat)
        self.points = EARTH_RADIUS * np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )

    def matrix(self, rows: pa.Table, time: str, device: str, value: str) -> np.ndarray:
        matrix, columns = np.full((len(self.times), len(self.ids)), np.nan), {n: i for i, n in enumerate(self.ids)}
        at = np.searchsorted(self.times, rows[time].to_numpy()), [columns[name] for name in rows[device].to_pylist()]
        matrix[at] = rows[value].to_numpy()
        return matrix

    def answers(self, rows: pa.Table) -> np.ndarray:
        return np.array([self.matrix(rows, *rows.column_names[:2], name) for name in ("estimate", "low", "high")])

    def replayed(self, values: np.ndarray) -> Path:
        out, file, (ticks, devices) = self._work / "field", self._work / "field.parquet", np.nonzero(~np.isnan(values))
        rows = {"device_id": self.devices["device_id"].take(devices), "time": pa.array(self.times[ticks], TIME)}
        pq.write_table(pa.table(rows | {"value": values[ticks, devices]}), file)
        shutil.rmtree(out, ignore_errors=True)
        (tick, tolerance, _), links = _SETTINGS[self.name], FLEETS / self.name / "links.csv"
        flags = ["--devices", FLEETS / self.name / "devices.csv", *(["--links", links] if links.exists() else [])]
        measure([PROGRAM, "replay", file, *flags, "--tick", tick, "--tolerance", tolerance, "--out", out], self._work)
        return out

    def pykrige(self, values: np.ndarray) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        """Fitted to one tick. It is given kilometres on a plane, as its compiled backend needs."""
        from pykrige.ok import OrdinaryKriging

        live, narrowing = ~np.isnan(values), np.cos(np.radians(np.median(self.lat)))
        # Devices that share a position would make its matrix singular.
        jitter = np.random.default_rng(0).normal(0, 1e-3, (2, live.sum()))
        x, y = 111.2 * np.array([self.lon[live] * narrowing, self.lat[live]]) + jitter
        model = OrdinaryKriging(x, y, values[live], "exponential")
        return lambda style, lon, lat, backend="C": model.execute(
            style, 111.2 * narrowing * lon, 111.2 * lat, backend=backend, n_closest_points=NEIGHBOURS
        )


def accuracy(bench: Bench) -> None:
    if not FLEETS.is_dir():
        print(f"\nThe real fleets are not in {FLEETS}, so the estimates' errors are not measured.")
        return
    fleets = [_Real(name, bench.work) for name in _SETTINGS]
    _table("Gaps", {real.name: _gaps(real) for real in fleets})
    _table("Other places", {real.name: _places(real) for real in fleets})


def _gaps(real: _Real) -> dict[str, float]:
    """Each device loses a stretch of each length, one in each third of the history."""
    random, ticks, known = np.random.default_rng(1), len(real.times), real.values.copy()
    for device in range(len(real.ids)):
        for third, length in zip(random.permutation(3), _GAPS, strict=True):
            start = third * ticks // 3 + random.integers(1, ticks // 3 - length - 1)
            known[start : start + length, device] = np.nan
    line, steps = known.copy(), np.arange(ticks)
    for device in np.flatnonzero(~np.isnan(known).all(axis=0)):
        has = ~np.isnan(known[:, device])
        line[:, device] = np.interp(steps, steps[has], known[has, device])
    nearest = KDTree(real.points).query(real.points, _SIMPLE_NEIGHBOURS + 1)[1]
    others = [[other for other in row if other != device][:_SIMPLE_NEIGHBOURS] for device, row in enumerate(nearest)]
    simple = {"A straight line": line, "The neighbours' median": median(known[:, others])}
    return _scores(
        np.where(np.isnan(known), real.values, np.nan), real.answers(fill(real.replayed(known)).rows), simple
    )


def _places(real: _Real) -> dict[str, float]:
    folds = np.random.default_rng(1).permutation(len(real.ids)) % _FOLDS
    rows = np.linspace(0, len(real.times) - 1, _TICKS).round().astype(int)
    ours, theirs = np.full((3, *real.values.shape), np.nan), np.full((4, *real.values.shape), np.nan)
    for hidden in (folds == fold for fold in range(_FOLDS)):
        folder = real.replayed(known := np.where(hidden, np.nan, real.values))
        ours[..., hidden] = real.answers(estimate(folder, real.devices.filter(hidden)).rows)[..., hidden]
        with connect(folder) as database:
            query = "SELECT tick, device_id, hash(region_id) % 1000000007 AS region FROM assignments"
            regions = real.matrix(database.sql(query).to_arrow_table(), "tick", "device_id", "region")
        for row in rows:
            live = np.flatnonzero(~np.isnan(known[row]))
            distances, nearest = KDTree(real.points[live]).query(real.points[hidden], _SIMPLE_NEIGHBOURS)
            around, weights = known[row, live[nearest]], np.maximum(distances, 1) ** -2.0
            with warnings.catch_warnings(action="ignore"):
                kriged = real.pykrige(known[row])("points", real.lon[hidden], real.lat[hidden])[0]
            # A place is taken to be in its nearest device's region, and is drawn a fifth of the way to that region.
            inside = regions[row, live[nearest]] == regions[row, live[nearest[:, :1]]]
            bordered = 0.8 * ours[0, row, hidden] + 0.2 * np.average(around, 1, inside)
            theirs[:, row, hidden] = np.average(around, 1, weights), np.median(around, 1), kriged, bordered
    names = "Inverse-distance weighting", "The neighbours' median", "PyKrige", "spacefluid, drawn to the region"
    return _scores(real.values[rows], ours[:, rows], dict(zip(names, theirs[:, rows], strict=True)))


def _scores(truth: np.ndarray, ours: np.ndarray, others: dict[str, np.ndarray]) -> dict[str, float]:
    """All methods are judged on the same values: those that each of them has an estimate for."""
    methods = {"spacefluid": ours[0]} | others
    judged = ~np.isnan(sum(methods.values()) + truth)
    return {name: np.abs(estimates - truth)[judged].mean() for name, estimates in methods.items()} | {
        "Held by the 90% intervals": ((ours[1] <= truth) & (truth <= ours[2]))[judged].mean(),
        "Left empty": np.isnan(ours[0][~np.isnan(truth)]).mean(),
    }


def _table(title: str, scores: dict[str, dict[str, float]]) -> None:
    print(f"\n### {title}: mean absolute error\n\n| | {' | '.join(scores)} |\n|---|{'---|' * len(scores)}")
    for name in next(iter(scores.values())):
        print(f"| {name} | {' | '.join(f'{each[name]:.3f}' for each in scores.values())} |", flush=True)


def speed(bench: Bench) -> None:
    if not FLEETS.is_dir():
        print(f"\nThe real fleets are not in {FLEETS}, so the grid's speed is not measured.")
        return
    real, seconds = _Real("airbox", bench.work), dict[str, list[float]]()
    with open_estimator(real.replayed(real.values)) as estimator:
        began, span = time.process_time(), estimator.tick_at(None)
        over = Grid.over(estimator.fleet_places(span), 100)
        width, height = over.width * over.columns / _SIDE, over.height * over.rows / _SIDE
        grid = Grid(over.west, over.north, width, height, _SIDE, _SIDE, on_earth=True)
        lon, lat = over.west + (np.arange(_SIDE) + 0.5) * width, over.north - (np.arange(_SIDE) + 0.5) * height

        def ours() -> object:
            return [estimator.columns(each) for _, cells in grid.strips() for _, each in estimator.answers(span, cells)]

        ours()
        learning, fitted = time.process_time() - began, real.pykrige(real.values[-1])
        contenders = {f"PyKrige, {backend}": partial(fitted, "grid", lon, lat, backend) for backend in ("C", "loop")}
        for _ in range(bench.repeats):
            for name, work in ({"spacefluid": ours} | contenders).items():
                began = time.process_time()
                work()
                seconds.setdefault(name, []).append(time.process_time() - began)
    print(f"\n### A grid of {_SIDE} by {_SIDE} on airbox, each model fitted beforehand\n\n| | CPU seconds |\n|---|---|")
    for name, taken in seconds.items():
        print(f"| {name} | {np.median(taken):.3f} |")
    print(f"| spacefluid's reading, health and trial, once for all ticks | {learning:.3f} |\n")
    ratio(
        "Rate, over PyKrige's best",
        min(np.median(seconds[name]) for name in contenders) / np.median(seconds["spacefluid"]),
    )


def growth(bench: Bench) -> None:
    commands: dict[str, dict[str, Contender]] = {"fill": {}, "estimate": {}}
    for devices in (bench.scaled(10_000), bench.scaled(100_000)):
        made, work = fleet(bench, devices, _GROWTH_TICKS), bench.work / f"field-{devices}"
        readings, file = pa.concat_tables(made.readings()), bench.work / "gaps.parquet"
        pq.write_table(readings.filter(np.random.default_rng(0).random(len(readings)) > 0.05), file)
        measure([PROGRAM, "replay", file, *made.replay(work)[3:]], bench.work)
        for command, flags in (("fill", []), ("estimate", ["--places", made.folder / "devices.csv"])):
            line = [PROGRAM, command, work / "out", *flags, "--out", "out.parquet"]
            commands[command][f"{devices:,} devices"] = lambda _, line=line: line
    for command, contenders in commands.items():
        small, large = race(
            bench, f"`{command}`, on {_GROWTH_TICKS} ticks that lack 5% of readings", contenders
        ).values()
        ratio("CPU time of ten times the devices", large.cpu / small.cpu)
