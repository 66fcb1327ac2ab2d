"""The simulated fleets that the benchmarks read, and the grid that the peers average over."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from spacefluid.lab.simulate import plume_fleet, write_fleet

from .measuring import PROGRAM, Bench

TICK = timedelta(minutes=5)
SETTINGS = ("--tick", "5m", "--tolerance", "5")
PEERS = Path(__file__).parent / "peers"

_START = datetime(2025, 1, 1, tzinfo=UTC)
_GRID_SIDE = 32


@dataclass(frozen=True)
class Fleet:
    folder: Path
    devices: int
    ticks: int

    @property
    def size(self) -> int:
        return self.devices * self.ticks

    def readings(self) -> Iterator[pa.Table]:
        return plume_fleet(self.devices, self.ticks, 0, TICK, _START)[1]

    def replay(self, scratch: Path, *flags: object) -> list[object]:
        inputs = [self.folder / "readings.csv", "--devices", self.folder / "devices.csv"]
        return [PROGRAM, "replay", *inputs, *SETTINGS, "--out", scratch / "out", *flags]


def fleet(bench: Bench, devices: int, ticks: int, *, shuffled: bool = False, quoted: bool = False) -> Fleet:
    made = Fleet(bench.work / f"fleet-{devices}-{ticks}-{shuffled}-{quoted}", devices, ticks)
    if not made.folder.exists():
        table, readings = plume_fleet(devices, ticks, 0, TICK, _START)
        write_fleet(made.folder, table, _shuffled(readings) if shuffled else readings)
        if quoted:
            _quote(made.folder / "readings.csv")
        (made.folder / "cells.json").write_text(json.dumps(_cells(table)))
    return made


def _quote(file: Path) -> None:
    """The ids and the times, as Arrow's and R's writers do."""
    plain = file.rename(file.with_suffix(".plain"))
    as_text = pyarrow.csv.ConvertOptions(column_types={"device_id": pa.string(), "time": pa.string()})
    with pyarrow.csv.open_csv(plain, convert_options=as_text) as rows, pyarrow.csv.CSVWriter(file, rows.schema) as out:
        for batch in rows:
            out.write_batch(batch)
    plain.unlink()


def _shuffled(readings: Iterator[pa.Table]) -> Iterator[pa.Table]:
    whole = pa.concat_tables(readings).combine_chunks()
    for rows in np.array_split(np.random.default_rng(0).permutation(len(whole)), 1 + len(whole) // 1_000_000):
        yield whole.take(rows)


def _cells(devices: pa.Table) -> dict[str, str]:
    lat, lon = (devices[name].to_numpy() for name in ("lat", "lon"))
    rows, columns = (((axis - axis.min()) / np.ptp(axis) * (_GRID_SIDE - 1e-9)).astype(int) for axis in (lat, lon))
    return {
        name: f"{row}:{column}"
        for name, row, column in zip(devices["device_id"].to_pylist(), rows, columns, strict=True)
    }
