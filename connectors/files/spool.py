"""Sorts readings by time on disk, so that memory does not grow with a file's length or its disorder.

Readings are written as sorted runs. Sealing picks times that cut the whole into slices of similar size, and notes where
each cut falls in each run. A slice is then one read per run, and can be read again after a crash.
"""

import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...sampler.readings.buffers import distinct
from ...schemas.tables import REJECTS
from ..store.folder import sync

_RUN_ROWS = 1 << 18
_SLICE_ROWS = 1 << 17
_SAMPLE_EVERY = 1 << 10


def _row(extras: int) -> np.dtype[np.void]:
    return np.dtype([("time", "<i8"), ("value", "<f8"), ("device", "<i4"), *[("extras", "<f8", (extras,))][:extras]])


class SpoolWriter:
    def __init__(self, path: Path, extras: int = 0, *, keeps_order: bool = True) -> None:
        """`extras` is how many further numbers each reading has, such as its coordinates.

        With `keeps_order`, readings of one time stay in the order in which they were added, which costs a little.
        """
        self._keeps_order = keeps_order
        self._extras, self._row = extras, _row(extras)
        path.mkdir(parents=True)
        self._path = path
        self._rows = (path / "readings").open("wb")
        self._rejects = pa.ipc.new_file(str(path / "rejects"), REJECTS)
        self._waiting: list[NDArray[np.void]] = []
        self._run_starts = [0]
        self._sampled_times = [np.empty(0, np.int64)]

    def add(
        self,
        devices: NDArray[np.int32],
        times: NDArray[np.int64],
        values: NDArray[np.float64],
        extras: NDArray[np.float64] | None = None,
    ) -> None:
        rows = np.empty(len(devices), self._row)
        if self._extras:
            rows["extras"] = extras
        rows["device"], rows["time"], rows["value"] = devices, times, values
        self._waiting.append(rows)
        if sum(map(len, self._waiting)) >= _RUN_ROWS:
            self._write_run()

    def add_rejects(self, rejects: pa.Table) -> None:
        if len(rejects):
            self._rejects.write_table(rejects.combine_chunks(), max_chunksize=_SLICE_ROWS)

    def seal(self, filtered: int = 0) -> None:
        self._write_run()
        self._rows.close()
        self._rejects.close()
        step = _SLICE_ROWS // _SAMPLE_EVERY
        cuts = np.unique(np.sort(np.concatenate(self._sampled_times))[::step])
        edges = np.empty((len(self._run_starts) - 1, len(cuts) + 1), np.int64)
        for run, (start, end) in enumerate(zip(self._run_starts, self._run_starts[1:], strict=False)):
            times = _read_rows(self._path, self._row, start, end)["time"]
            edges[run] = [*(start + np.searchsorted(times, cuts)), end]
        np.savez(
            self._path / "index.npz", format_version=1, cuts=cuts, edges=edges, filtered=filtered, extras=self._extras
        )
        for path in (*self._path.iterdir(), self._path):
            sync(path)

    def _write_run(self) -> None:
        # As bytes, since numpy joins records a field at a time.
        rows = np.concatenate([np.empty(0, np.uint8), *(part.view(np.uint8) for part in self._waiting)]).view(self._row)
        self._waiting = []
        if not len(rows):
            return
        times = rows["time"]
        if (times[1:] < times[:-1]).any():
            rows = rows.take(np.argsort(times, stable=self._keeps_order))
        self._rows.write(rows.data)
        self._run_starts.append(self._run_starts[-1] + len(rows))
        self._sampled_times.append(rows["time"][::_SAMPLE_EVERY].copy())


class Spool:
    """A sealed spool. Every reading of a slice is earlier than every reading of the next."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with np.load(path / "index.npz") as index:
            self._cuts, self._edges, self.filtered = index["cuts"], index["edges"], int(index["filtered"])
            self._row = _row(int(index.get("extras", 0)))
        self._rejects = pa.ipc.open_file(pa.OSFile(str(path / "rejects")))
        self.slices = len(self._cuts)
        self.reject_batches: int = self._rejects.num_record_batches
        self.readings = int(self._edges[-1, -1]) if self.slices else 0

    def slice(self, number: int) -> tuple[NDArray[np.int32], NDArray[np.int64], NDArray[np.float64]]:
        """Devices, times and values, in no particular order."""
        runs = self._runs(number)
        devices, times, values = (np.concatenate([run[name] for run in runs]) for name in ("device", "time", "value"))
        return devices, times, values

    def extras(self, number: int) -> NDArray[np.float64]:
        """A row for each reading of the slice."""
        return np.concatenate([run["extras"] for run in self._runs(number)])

    def _runs(self, number: int) -> list[NDArray[np.void]]:
        spans = self._edges[:, number : number + 2].tolist()
        return [_read_rows(self._path, self._row, start, end) for start, end in spans if start < end]

    def next_time(self, number: int) -> int | None:
        """The earliest time after this slice."""
        return int(self._cuts[number + 1]) if number + 1 < self.slices else None

    def rejects(self, number: int) -> pa.Table:
        return pa.Table.from_batches([self._rejects.get_batch(number)])


Readings = tuple[pa.Array, NDArray[np.int64], NDArray[np.float64]]


def in_time_order(batches: Iterable[Readings]) -> Iterator[Readings]:
    """Sort batches of (device ids, times, values) through a temporary folder. All are read before one is yielded.

    `values` may have a row of several numbers for each reading.
    """
    ids, batches = pa.array([], pa.string()), iter(batches)
    if (first := next(batches, None)) is None:
        return
    width = first[2].shape[1] if first[2].ndim == 2 else 0
    with tempfile.TemporaryDirectory(prefix="spacefluid-") as scratch:
        writer = SpoolWriter(Path(scratch) / "spool", width)
        waiting: list[Readings] = []
        for batch in chain([first], batches):
            waiting.append(batch)
            # Numbering hashes the known ids again, so it waits for as many readings.
            if sum(len(times) for _, times, _ in waiting) >= len(ids):
                ids, waiting = _number_devices(ids, waiting, writer), []
        ids = _number_devices(ids, waiting, writer)
        writer.seal()
        spool = Spool(Path(scratch) / "spool")
        for number in range(spool.slices):
            devices, times, values = spool.slice(number)
            order = np.lexsort((devices, times))
            yield ids.take(devices[order]), times[order], (spool.extras(number) if width else values)[order]


def _number_devices(known: pa.Array, batches: list[Readings], writer: SpoolWriter) -> pa.Array:
    """Spools the batches, and returns the known ids followed by the new ones."""
    all_ids, numbers = distinct(pa.concat_arrays([known, *(ids.cast(known.type) for ids, _, _ in batches)]))
    start = len(known)
    for ids, times, values in batches:
        writer.add(numbers[start : start + len(ids)], times, values if values.ndim == 1 else values[:, 0], values)
        start += len(ids)
    return all_ids


def _read_rows(path: Path, row: np.dtype[np.void], start: int, end: int) -> NDArray[np.void]:
    return np.fromfile(path / "readings", row, count=end - start, offset=start * row.itemsize)
