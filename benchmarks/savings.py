"""Bytes on disk for the real fleets, in each age and store, beside the best simple ways to keep their readings."""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from spacefluid.connectors.store.folder import Folder
from spacefluid.connectors.store.sizes import folder_bytes, raw_bytes
from spacefluid.schemas.tables import TIME

from .measuring import PROGRAM, Bench, measure

FLEETS = Path(__file__).parents[2] / "shared" / "fleets"
_SETTINGS = {"airbox": ("1h", 10), "europe": ("1d", 10), "highways": ("5m", 8)}
_CHANGES = {"Changes": ["--store", "changes"], "Changes, with offsets": ["--store", "changes", "--offsets"]}


def savings(bench: Bench) -> None:
    if not FLEETS.is_dir():
        print(f"\nThe real fleets are not in {FLEETS}, so their savings are not measured.")
        return
    shares: dict[str, list[str]] = {}
    for name, (tick, tolerance) in _SETTINGS.items():
        readings = _readings(FLEETS / name / "readings.csv.gz")
        shares.setdefault("Raw, in bytes", []).append(f"{(raw := raw_bytes(readings)):,}")
        for way, size in (*_ours(bench, FLEETS / name, tick, tolerance), *peers(readings, tolerance)):
            shares.setdefault(way, []).append(f"{size / raw:.3f}")
    print(f"\n### Bytes on the real fleets, as shares of raw\n\n| Way | {' | '.join(_SETTINGS)} |\n|---|--:|--:|--:|")
    for way, row in shares.items():
        print(f"| {way} | {' | '.join(row)} |")


def _ours(bench: Bench, fleet: Path, tick: str, tolerance: float) -> Iterator[tuple[str, int]]:
    out = bench.work / "savings"
    links = ["--links", fleet / "links.csv"] if (fleet / "links.csv").exists() else []
    inputs = [fleet / "readings.csv.gz", "--devices", fleet / "devices.csv", *links, "--retain", 0]
    replay = [PROGRAM, "replay", *inputs, "--tick", tick, "--tolerance", tolerance, "--out", out]
    for way, command in {
        "Plain": replay,
        "Packed": [PROGRAM, "compact", out, "--pack-after", "0d"],
        "Rounded by the tolerance": [PROGRAM, "compact", out, "--keep-exact", "0d", "--rounding", tolerance],
        "The same, without regions": [PROGRAM, "compact", out, "--keep-regions", "0d"],
    }.items():
        measure(command, bench.work)
        daily = sum(file.stat().st_size for file in Folder(out).files("daily"))
        yield way, folder_bytes(Folder(out)) - daily
    yield "`daily/`, which the last two rows leave out", daily
    for way, flags in _CHANGES.items():
        measure([*replay, *flags, "--overwrite"], bench.work)
        yield way, folder_bytes(Folder(out))
    shutil.rmtree(out)


def peers(readings: pa.Table, tolerance: float) -> Iterator[tuple[str, int]]:
    """None has regions. The codecs get values by device and time, and are charged nothing for ids, times or gaps."""
    yield "A deadband, as Parquet", raw_bytes(_deadband(readings, tolerance))
    ordered = readings.sort_by([("device_id", "ascending"), ("time", "ascending")])
    values = ordered["value"].to_numpy().copy()
    # The coarsest grid on which each reading stays within the tolerance.
    steps = np.rint(values / (2 * tolerance)).astype(np.int32)
    yield "Rounded by the tolerance, as Parquet by device", _best_parquet(ordered.set_column(2, "value", [steps]))
    try:
        from pcodec import ChunkConfig, standalone
        from pysz import sz, szConfig, szErrorBoundMode
    except ImportError:
        print("pcodec and SZ3 are left out; install the extra `bench`.", file=sys.stderr)
        return

    def pcodec(numbers: np.ndarray) -> int:
        packed = standalone.simple_compress(numbers, ChunkConfig(compression_level=12))
        assert np.array_equal(standalone.simple_decompress(packed), numbers)
        return len(packed)

    scale = next(10**power for power in range(9) if np.array_equal(np.rint(values * 10**power) / 10**power, values))
    yield "pcodec, exact", min(pcodec(values), pcodec(np.rint(values * scale).astype(np.int64)))
    yield "pcodec, rounded by the tolerance", pcodec(steps)
    devices, sizes = len(ordered["device_id"].unique()), []
    is_whole = len(values) == devices * len(ordered["time"].unique())
    for series in [values, values.reshape(devices, -1)] if is_whole else [values]:
        for algorithm in range(3):
            config = szConfig()
            config.errorBoundMode, config.absErrorBound, config.cmprAlgo = szErrorBoundMode.ABS, tolerance, algorithm
            packed, _ = sz.compress(series, config)
            assert np.abs(sz.decompress(packed, np.float64, series.shape)[0] - series).max() <= tolerance
            sizes.append(len(packed))
    yield "SZ3, within the tolerance", min(sizes)


def _best_parquet(rows: pa.Table) -> int:
    def size(encoding: str) -> int:
        encodings = {"device_id": "DELTA_BYTE_ARRAY", "time": "DELTA_BINARY_PACKED", "value": encoding}
        options = {"use_dictionary": False, "column_encoding": encodings, "max_rows_per_page": len(rows)}
        sink = pa.MockOutputStream()
        pq.write_table(rows, sink, compression="zstd", compression_level=19, data_page_size=1 << 24, **options)
        return sink.size()

    return min(map(size, ("PLAIN", "DELTA_BINARY_PACKED", "BYTE_STREAM_SPLIT")))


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
