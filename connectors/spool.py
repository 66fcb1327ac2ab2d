"""Readings on disk in the order of their ticks, so that memory grows with neither a file's length nor its disorder.

Each process that reads the input writes a share, which is a file of runs. A run is sorted by shard and then by tick,
and keeps the input's order within a tick. An index says where each run's shards begin, so a shard reads only its own.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..sampler.time.grid import TickGrid
from ..schemas.tables import REJECTS
from .store.folder import FORMAT_VERSION, sync

_RUN_ROWS, _BATCH_ROWS = 1 << 18, 1 << 17

# Takes the slots of some readings. Gives for each shard in turn its own slots of those that it keeps, and their rows.
Homes = Callable[[NDArray[np.int32]], Iterable[tuple[NDArray[np.int32], NDArray[np.intp] | slice]]]
# The starts of some ticks in order, and how many readings each has.
TickCounts = tuple[NDArray[np.int64], NDArray[np.int64]]


def one_home(slots: NDArray[np.int32]) -> list[tuple[NDArray[np.int32], slice]]:
    return [(slots, slice(None))]


def count_by_tick(ticks: NDArray[np.int64]) -> TickCounts:
    """Most batches hold long runs of one tick, so only the runs are sorted."""
    firsts = np.append(0, np.flatnonzero(ticks[1:] != ticks[:-1]) + 1)[: len(ticks)]
    distinct, places = np.unique(ticks[firsts], return_inverse=True)
    return distinct, np.bincount(places, np.diff(firsts, append=len(ticks))).astype(np.int64)


def _row(extras: int) -> np.dtype[np.void]:
    return np.dtype([("time", "<i8"), ("value", "<f8"), ("slot", "<i4"), ("extras", "<f8", (extras,))])


class SpoolWriter:
    def __init__(
        self, spool: Path, grid: TickGrid, *, share: int = 0, homes: Homes = one_home, extras: int = 0, every: int = 1
    ) -> None:
        """Each reading has `extras` further numbers, such as coordinates. One in `every` is counted in the index."""
        (path := spool / f"share-{share:04d}").mkdir(parents=True)
        self._path, self._grid, self._homes, self._extras, self._every = path, grid, homes, extras, every
        self._shards = len(list(homes(np.empty(0, np.int32))))
        self._rows = (path / "readings").open("wb")
        self._rejects = pa.ipc.new_file(str(path / "rejects"), REJECTS)
        self._waiting: list[tuple[np.ndarray, ...]] = []
        self._edges: list[NDArray[np.int64]] = []
        self._spans: list[tuple[int, int]] = []
        self._by_tick: Counter[int] = Counter()

    def add(self, slots: np.ndarray, times: np.ndarray, values: np.ndarray, extras: np.ndarray) -> None:
        self._waiting += [(slots, times, values, extras)] if len(slots) else []
        if sum(len(columns[0]) for columns in self._waiting) >= _RUN_ROWS * min(self._shards, 4):
            self._write_run()

    def add_rejects(self, rejects: pa.Table) -> None:
        if len(rejects):
            self._rejects.write_table(rejects.combine_chunks(), max_chunksize=_BATCH_ROWS)

    def seal(self, filtered: int = 0) -> None:
        if self._waiting:
            self._write_run()
        self._rows.close()
        self._rejects.close()
        np.savez(
            self._path / "index.npz",
            format_version=FORMAT_VERSION,
            edges=np.array(self._edges, np.int64).reshape(-1, self._shards + 1),
            spans=np.array(self._spans, np.int64).reshape(-1, 2),
            ticks=np.array(list(self._by_tick.items()), np.int64).reshape(-1, 2),
            filtered=filtered,
            extras=self._extras,
        )
        for path in (*self._path.iterdir(), self._path, self._path.parent):
            sync(path)

    def _write_run(self) -> None:
        columns: list[np.ndarray] = list(map(np.concatenate, zip(*self._waiting, strict=True)))
        self._waiting = []
        ticks = self._grid.number(columns[1])
        if (ticks[1:] < ticks[:-1]).any():
            # numpy sorts short numbers by counting.
            keys = ticks - ticks.min()
            order = np.argsort(keys.astype(np.uint16) if keys.max() < 1 << 16 else keys, kind="stable")
            ticks, columns = ticks.take(order), [column.take(order, axis=0) for column in columns]
        numbers, counts = count_by_tick(ticks[:: self._every])
        self._by_tick.update(dict(zip(self._grid.start_of(numbers).tolist(), counts.tolist(), strict=True)))
        self._spans.append((self._grid.start_of(int(ticks[0])), self._grid.start_of(int(ticks[-1]))))
        (slots, times, values, extras), row = columns, _row(self._extras)
        edges = [self._rows.tell() // row.itemsize]
        for own_slots, rows in self._homes(slots):
            run = np.empty(len(own_slots), row)
            run["slot"], run["time"], run["value"], run["extras"] = own_slots, times[rows], values[rows], extras[rows]
            self._rows.write(run.view(np.uint8).data)
            edges.append(edges[-1] + len(run))
        self._edges.append(np.array(edges))


class Spool:
    """All sealed shares. Where there are none, as in a stream's folder, it is empty."""

    def __init__(self, path: Path, grid: TickGrid) -> None:
        self._shares = {share: dict(np.load(share / "index.npz")) for share in sorted(path.glob("share-*"))}
        if (path / "index.npz").exists():
            self._shares[path] = _index_of_format_2(path, grid)
        indexes = self._shares.values()
        self.filtered = sum(int(index["filtered"]) for index in indexes)
        listed = np.concatenate([np.empty((0, 2), np.int64), *(index["ticks"] for index in indexes)])
        starts, places = np.unique(listed[:, 0], return_inverse=True)
        self.ticks: TickCounts = starts, np.bincount(places, listed[:, 1]).astype(np.int64)
        self.readings = int(listed[:, 1].sum())

    def rejects(self) -> list[Callable[[], pa.RecordBatch]]:
        files = [pa.ipc.open_file(pa.OSFile(str(share / "rejects"))) for share in self._shares]
        return [lambda f=file, n=number: f.get_batch(n) for file in files for number in range(file.num_record_batches)]

    def read(self, shard: int, start: int, end: int) -> Iterator[NDArray[np.void]]:
        """The shard's readings in the ticks from `start` to before `end`, in batches of records."""
        waiting: list[NDArray[np.void]] = []
        for part in self._parts(shard, start, end):
            waiting.append(part)
            if sum(map(len, waiting)) >= _BATCH_ROWS // 2:
                yield _joined(waiting)
                waiting = []
        if waiting:
            yield _joined(waiting)

    def _parts(self, shard: int, start: int, end: int) -> Iterator[NDArray[np.void]]:
        for share, index in self._shares.items():
            row, spans, file = _row(int(index.get("extras", 0))), index["spans"], share / "readings"
            meet = (spans[:, 0] < end) & (spans[:, 1] >= start)
            for low, high in index["edges"][meet, shard : shard + 2].tolist():
                if low < high:
                    # Times are sorted only as far as their ticks, which is enough for a search for a tick's start.
                    times = np.asarray(np.memmap(file, row, "r", low * row.itemsize, high - low))["time"]
                    first, last = (low + bisect_left(times, time) for time in (start, end))
                    for at in range(first, last, _BATCH_ROWS):
                        yield np.fromfile(file, row, min(_BATCH_ROWS, last - at), offset=at * row.itemsize)


def _joined(parts: list[NDArray[np.void]]) -> NDArray[np.void]:
    """As bytes, since numpy joins records a field at a time."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype) if parts[1:] else parts[0]


def _index_of_format_2(share: Path, grid: TickGrid) -> dict[str, np.ndarray]:
    """Without tiles, formats 1 and 2 have the same runs in the spool's own folder, and no list of their ticks."""
    index = dict(np.load(share / "index.npz"))
    row, edges, ticks = _row(int(index.get("extras", 0))), index["edges"][:, [0, -1]], []
    for low, high in edges.tolist():
        times = np.fromfile(share / "readings", row, high - low, offset=low * row.itemsize)["time"]
        ticks.append(np.column_stack(count_by_tick(grid.start(times))))
    spans = np.array([run[[0, -1], 0] for run in ticks], np.int64).reshape(-1, 2)
    return index | {"edges": edges, "spans": spans, "ticks": np.concatenate([spans[:0], *ticks])}
