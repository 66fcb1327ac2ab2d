"""Simulated fleets: a device table, and readings that come one tick at a time so that any size fits in memory."""

from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from ..schemas.errors import InputError
from ..schemas.tables import TIME
from ..schemas.times import iso, micros
from .plumes import AirQuality, MovingAirQuality
from .scenarios import Arena

_PLAIN = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")
_ROWS_ONLY = pyarrow.csv.WriteOptions(quoting_style="none", include_header=False)


class Scene(Protocol):
    """Devices, and what each of them reads in the tick with a given number."""

    devices: pa.Table

    def values(self, step: int) -> NDArray[np.float64]: ...


def build_scene(signal: str, deployment: str | None, devices: int, seed: int, moving: bool = False) -> Scene:
    """`signal` is plumes or one of the paper's. Plumes lie over Sicily unless a deployment is named."""
    if moving and (signal != "plumes" or deployment):
        raise InputError("--moving goes with plumes over Sicily: the paper's signals and deployments stand still.")
    if moving:
        return MovingAirQuality(devices, seed)
    if signal != "plumes":
        return Arena(devices, seed, deployment or "uniform", signal)
    layout = Arena(devices, seed, deployment).devices if deployment else None
    return AirQuality(devices, seed, layout)


def plume_fleet(
    devices: int, ticks: int, seed: int, tick: timedelta, start: datetime, *, moving: bool = False
) -> tuple[pa.Table, Iterator[pa.Table]]:
    """An air-quality fleet on Sicily, and a table of device_id, time and value for each tick.

    If it is `moving`, every device moves in every tick, and the readings have lat and lon too.
    """
    scene = build_scene("plumes", None, devices, seed, moving)
    return scene.devices, readings_of(scene, ticks, tick, start)


def readings_of(scene: Scene, ticks: int, tick: timedelta, start: datetime) -> Iterator[pa.Table]:
    for step in range(ticks):
        yield readings_at(scene, step, micros(start) + step * micros(tick))


def readings_at(scene: Scene, step: int, time: int) -> pa.Table:
    times = pa.array(np.full(len(scene.devices), time), TIME)
    columns = {"device_id": scene.devices["device_id"], "time": times, "value": scene.values(step)}
    if isinstance(scene, MovingAirQuality):
        columns["lat"], columns["lon"] = np.ascontiguousarray(scene.places(step).T)
    return pa.table(columns)


def refuse_other_fleet(folder: Path, devices: pa.Table, *, with_readings: bool) -> None:
    """Real fleets have files of the same names. A stream that restarts may find its own devices.csv."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out is {folder}, but that is a file, not a folder.")
    table, readings = folder / "devices.csv", folder / "readings.csv"
    ours = table.is_file() and table.read_bytes() == _as_csv(devices)
    for path in (table, readings) if with_readings else (table,):
        if path.exists() and not ours:
            raise InputError(f"{path} belongs to another fleet; give --overwrite or another --out.")


def write_devices(folder: Path, devices: pa.Table) -> None:
    """The file appears whole, because a service may be waiting for it."""
    folder.mkdir(parents=True, exist_ok=True)
    staged = folder / "devices.csv.partial"
    staged.write_bytes(_as_csv(devices))
    staged.replace(folder / "devices.csv")


def write_fleet(folder: Path, devices: pa.Table, readings: Iterable[pa.Table]) -> None:
    """Write devices.csv and readings.csv."""
    folder.mkdir(parents=True, exist_ok=True)
    staged = folder / "readings.csv.partial"
    try:
        with staged.open("wb") as file:
            for table in readings:
                options = _PLAIN if file.tell() == 0 else _ROWS_ONLY
                pyarrow.csv.write_csv(table.set_column(1, "time", _iso_times(table)), file, options)
        write_devices(folder, devices)
        staged.replace(folder / "readings.csv")
    finally:
        staged.unlink(missing_ok=True)


def _iso_times(readings: pa.Table) -> pa.Array:
    """Each distinct time is formatted once."""
    times = readings["time"].combine_chunks().cast(pa.int64()).dictionary_encode()
    return pa.array([iso(time) for time in times.dictionary.to_pylist()], pa.string()).take(times.indices)


def _as_csv(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(table, sink, _PLAIN)
    return sink.getvalue().to_pybytes()
