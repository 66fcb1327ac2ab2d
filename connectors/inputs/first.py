"""Clean files and messages under the standard names."""

import glob
import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv as csv
import pyarrow.parquet as pq

from ...schemas.errors import InputError
from ...schemas.inputs import FleetSettings, InputSettings
from ...schemas.records import Records
from ...schemas.tables import REJECTS, Reason
from ...schemas.times import DAY, micros


@dataclass
class Decoded:
    device_id: pa.Array
    time: np.ndarray
    value: np.ndarray
    rejects: pa.Table
    filtered: int
    places: list[tuple[Any, str, Any]]

    def __len__(self) -> int:
        return len(self.time)

    def refuse(self, rows: np.ndarray, reason: Reason, detail: str | Sequence[str]) -> pa.Table:
        details = [detail] * len(rows) if isinstance(detail, str) else detail
        return _rejects([(self.places[row], reason, text) for row, text in zip(rows, details, strict=True)])


def _rejects(rows: list[Any]) -> pa.Table:
    listed = [(time, why, text, origin, str(item).encode()) for (time, origin, item), why, text in rows]
    return pa.Table.from_pylist([dict(zip(REJECTS.names, row, strict=True)) for row in listed], REJECTS)


def _decode(places: list[tuple[Any, str, Any]]) -> Decoded:
    good, bad = [], []
    for place in places:
        try:
            item = place[2]
            time = micros(datetime.fromisoformat(str(item["time"])))
            if time < DAY:
                bad.append((place, "bad_time", "the clock is unset"))
            elif item["value"] in (None, "") or not math.isfinite(float(item["value"])):
                bad.append((place, "missing", "there is no value"))
            else:
                good.append((str(item["device_id"]), time, float(item["value"]), place))
        except (KeyError, TypeError, ValueError) as error:
            bad.append((place, "malformed", str(error)))
    ids, times, values, kept = zip(*good, strict=True) if good else ((),) * 4
    return Decoded(
        pa.array(ids, pa.string()), np.array(times, np.int64), np.array(values), _rejects(bad), 0, list(kept)
    )


def _items(text: bytes | str | None) -> list[Any]:
    try:
        parsed = json.loads(text or "")
    except (ValueError, RecursionError):
        return [text]
    return parsed if isinstance(parsed, list) else [parsed]


class MessageDecoder:
    def __init__(self, settings: InputSettings) -> None:
        self._settings = settings

    def decode(self, records: Records) -> Decoded:
        rows = zip(records.timestamps.tolist(), records.offsets.tolist(), records.values.to_pylist(), strict=True)
        where = f"{records.topic}, partition {records.partition}, offset"
        return _decode([(ms * 1000, f"{where} {at}", item) for ms, at, text in rows for item in _items(text)])


def read_text(path: Path) -> str:
    return Path(path).read_text("utf-8-sig")


def expand(patterns: list[str]) -> list[Path]:
    paths = [Path(path) for pattern in patterns for path in sorted(glob.glob(pattern))]
    if not paths:
        raise InputError(f"{patterns[0]} does not exist.")
    return paths


def _table(path: Path) -> pa.Table:
    if Path(path).suffix == ".parquet":
        return pq.read_table(path)
    types = dict.fromkeys(("device_id", "a", "b", "time", "value"), pa.string())
    return csv.read_csv(path, convert_options=csv.ConvertOptions(column_types=types))


def read_devices(path: Path, settings: FleetSettings) -> pa.Table:
    return _table(path)


def read_links(path: Path, devices: pa.Table, settings: FleetSettings | None = None) -> pa.Table:
    return _table(path).select(["a", "b"])


def devices_from_readings(paths: list[Path], settings: InputSettings, fleet: FleetSettings) -> pa.Table:
    return pa.concat_tables(map(_table, paths)).group_by(["device_id", "lat", "lon"]).aggregate([])


def read_readings(
    paths: list[Path], settings: InputSettings, on_progress: Callable[[float], None] | None = None
) -> Iterator[Decoded]:
    for path in paths:
        if path.suffix == ".jsonl":
            lines = enumerate(read_text(path).splitlines(), 1)
            yield _decode([(None, f"{path}, line {n}", item) for n, line in lines for item in _items(line)])
            continue
        line = 2
        for batch in _table(path).to_batches(50_000):
            yield _decode([(None, f"{path}, line {n}", row) for n, row in enumerate(batch.to_pylist(), line)])
            line += len(batch)
