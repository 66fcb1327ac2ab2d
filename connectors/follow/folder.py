"""Whole ticks from an output folder. A tick's row in `ticks` is published after its other rows, so it proves them."""

from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.dataset

from ...schemas.messages import Sample
from ...schemas.tables import TABLES, TIME
from ..store.folder import Folder
from .source import Source, WholeTick, last

_ROWS_AT_ONCE = 500_000
_ds: Any = pyarrow.dataset


class FolderSource(Source):
    def __init__(self, path: Path) -> None:
        self._folder = Folder(path)
        self._folder.manifest()
        self._exhausted: list[Path] | None = None

    def read(self, after: datetime | None) -> Iterator[WholeTick]:
        files = self._files("ticks", after, None)
        if files != self._exhausted:
            for day in sorted({file.parent.name for file in files}):
                yield from self._read_day(day, after)
            self._exhausted = files

    def newest(self) -> WholeTick | None:
        days = [file.parent.name for file in self._files("ticks", None, None)]
        return last(self._read_day(max(days), None, only_newest=True)) if days else None

    def _read_day(self, day: str, after: datetime | None, only_newest: bool = False) -> Iterator[WholeTick]:
        midnight = datetime.fromisoformat(day).replace(tzinfo=UTC)
        with self._folder.reading():
            ticks = self._rows("ticks", midnight, midnight.replace(hour=23, minute=59, second=59, microsecond=999_999))
        if after is not None:
            ticks = ticks.filter(_ds.field("tick") > pa.scalar(after, TIME))
        ticks = ticks[-1:] if only_newest else ticks
        shares = np.cumsum(ticks["devices"].to_numpy()) // _ROWS_AT_ONCE
        for share in np.unique(shares):
            yield from self._load(ticks.filter(shares == share))

    def _load(self, ticks: pa.Table) -> Iterator[WholeTick]:
        span = ticks["tick"][0].as_py(), ticks["tick"][-1].as_py()
        # The lock is not held while yielding, or a slow consumer would stop the service from merging.
        with self._folder.reading():
            samples = self._rows("samples", *span)
            assignments = self._rows("assignments", *span, columns=["tick", "device_id", "region_id"])
        sample_times, member_times = _times(samples), _times(assignments)
        for time, tick in zip(_times(ticks), ticks.to_pylist(), strict=True):
            own = samples[slice(*np.searchsorted(sample_times, [time, time + 1]))]
            members = assignments[slice(*np.searchsorted(member_times, [time, time + 1]))]
            # --keep may have dropped the day in between.
            if (len(own), len(members)) == (tick["regions"], tick["devices"]):
                yield WholeTick(
                    tick["tick"].astimezone(UTC),
                    {row["region_id"]: Sample.model_validate(row) for row in own.to_pylist()},
                    dict(zip(members["device_id"].to_pylist(), members["region_id"].to_pylist(), strict=True)),
                )

    def _files(self, table: str, first: datetime | None, final: datetime | None) -> list[Path]:
        low, high = (time and time.astimezone(UTC).date().isoformat() for time in (first, final))
        days = (
            day for day in (self._folder.path / table).glob("*") if (low or day.name) <= day.name <= (high or day.name)
        )
        return sorted(file for day in days for file in day.glob("*.parquet"))

    def _rows(self, table: str, first: datetime, final: datetime, columns: list[str] | None = None) -> pa.Table:
        files = _ds.dataset([str(file) for file in self._files(table, first, final)], TABLES[table], "parquet")
        within = (_ds.field("tick") >= pa.scalar(first, TIME)) & (_ds.field("tick") <= pa.scalar(final, TIME))
        return files.to_table(columns, within).sort_by("tick")


def _times(table: pa.Table) -> Any:
    return table["tick"].cast(pa.int64()).to_numpy()
