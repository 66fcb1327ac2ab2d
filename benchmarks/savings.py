"""Bytes on disk for the real fleets, beside the raw readings as one Parquet file."""

import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from spacefluid.cli.savings import costs
from spacefluid.connectors.store.folder import Folder
from spacefluid.connectors.store.sizes import folder_bytes, raw_bytes
from spacefluid.schemas.tables import TIME

from .measuring import PROGRAM, Bench, measure

FLEETS = Path(__file__).parents[2] / "shared" / "fleets"
_SETTINGS = {"airbox": ("1h", 10), "europe": ("1d", 10), "highways": ("5m", 8)}
_STORES = {
    "full": [],
    "changes": ["--store", "changes"],
    "changes, offsets": ["--store", "changes", "--offsets"],
}


def savings(bench: Bench) -> None:
    if not FLEETS.is_dir():
        print(f"\nThe real fleets are not in {FLEETS}, so their savings are not measured.")
        return
    print("\n### Savings on the real fleets\n")
    print("| Fleet | Store | Bytes | Files | Of raw | Of a deadband's file | Samples of raw | Updates of a deadband |")
    print("|---|---|---|---|---|---|---|---|")
    for name, (tick, tolerance) in _SETTINGS.items():
        fleet, out = FLEETS / name, bench.work / "savings"
        readings = _readings(fleet / "readings.csv.gz")
        raw, deadband = raw_bytes(readings), raw_bytes(_deadband(readings, tolerance))
        # The coarsest grid on which each reading stays within the tolerance.
        step = 2 * tolerance
        rounded = readings.set_column(2, "value", [(readings["value"].to_numpy() / step).round() * step])
        for store, size in ("raw", raw), ("deadband", deadband), ("rounded", raw_bytes(rounded)):
            print(f"| {name} | {store} | {size:,} | 1 | {size / raw:.2f} | {size / deadband:.2f} | | |")
        links = ["--links", fleet / "links.csv"] if (fleet / "links.csv").exists() else []
        inputs = [fleet / "readings.csv.gz", "--devices", fleet / "devices.csv", *links, "--retain", 0]
        for store, flags in _STORES.items():
            command = [PROGRAM, "replay", *inputs, "--tick", tick, "--tolerance", tolerance, "--out", out, *flags]
            measure(command, bench.work)
            folder = Folder(out)
            size, (samples, updates, _) = folder_bytes(folder), costs(folder.progress(), folder)
            files = len(list(out.rglob("*.parquet")))
            counts = f"{samples.ours / len(readings):.3f} | {updates.ours / (updates.deadband or 1):.2f}"
            print(f"| {name} | {store} | {size:,} | {files} | {size / raw:.2f} | {size / deadband:.2f} | {counts} |")
            shutil.rmtree(out)


def _readings(file: Path) -> pa.Table:
    types = {"device_id": pa.string(), "time": TIME, "value": pa.float64()}
    return pyarrow.csv.read_csv(file, convert_options=pyarrow.csv.ConvertOptions(column_types=types))


def _deadband(readings: pa.Table, tolerance: float) -> pa.Table:
    """The readings that differ from their device's last sent one by the tolerance or more."""
    readings, sent, kept = readings.sort_by("time"), {}, []
    for device, value in zip(readings["device_id"].to_pylist(), readings["value"].to_pylist(), strict=True):
        kept.append(device not in sent or abs(value - sent[device]) >= tolerance)
        if kept[-1]:
            sent[device] = value
    return readings.filter(kept)
