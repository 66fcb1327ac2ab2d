"""A replay's readings on disk, so that each tile reads its own. Each process that read the input has a share.

A share is a file of runs. Each run is sorted by tile and then by tick, and an index says where its tiles begin.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...sampler.tiles.seating import rows_by_tile
from ...sampler.time.grid import TickGrid, as_grid
from ...schemas.tables import REJECTS
from ..store.folder import FORMAT_VERSION, sync

_RUN_ROWS = 1 << 20
_REJECT_ROWS = 1 << 17
_ROW = np.dtype([("time", "<i8"), ("value", "<f8"), ("slot", "<i4")])

Columns = tuple[NDArray[np.int32], NDArray[np.int64], NDArray[np.float64]]


class ShareWriter:
    def __init__(self, spool: Path, number: int, seats: NDArray[np.void], tiles: int, grid: TickGrid | int) -> None:
        (path := spool / f"share-{number:04d}").mkdir(parents=True)
        self._path, self._tiles, self._grid, self._seats = path, tiles, as_grid(grid), seats
        self._rows = (path / "readings").open("wb")
        self._rejects = pa.ipc.new_file(str(path / "rejects"), REJECTS)
        self._waiting: list[Columns] = []
        self._edges: list[NDArray[np.int64]] = []
        self._spans: list[tuple[int, int]] = []
        self._by_tick: Counter[int] = Counter()

    def add(self, slots: NDArray[np.int32], times: NDArray[np.int64], values: NDArray[np.float64]) -> None:
        self._waiting += [(slots, times, values)] if len(slots) else []
        if sum(len(slots) for slots, _, _ in self._waiting) >= _RUN_ROWS:
            self._write_run()

    def add_rejects(self, rejects: pa.Table) -> None:
        if len(rejects):
            self._rejects.write_table(rejects.combine_chunks(), max_chunksize=_REJECT_ROWS)

    def seal(self, filtered: int = 0) -> None:
        if self._waiting:
            self._write_run()
        self._rows.close()
        self._rejects.close()
        np.savez(
            self._path / "index.npz",
            format_version=FORMAT_VERSION,
            edges=np.array(self._edges, np.int64).reshape(-1, self._tiles + 1),
            spans=np.array(self._spans, np.int64).reshape(-1, 2),
            ticks=np.array(list(self._by_tick.items()), np.int64).reshape(-1, 2),
            filtered=filtered,
        )
        for path in (*self._path.iterdir(), self._path, self._path.parent):
            sync(path)

    def _write_run(self) -> None:
        slots, times, values = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting = []
        if ((ticks := self._grid.start(times))[1:] < ticks[:-1]).any():
            order = np.argsort(ticks, kind="stable")
            slots, times, values, ticks = slots[order], times[order], values[order], ticks[order]
        distinct, counts = count_by_tick(ticks)
        self._by_tick.update(dict(zip(distinct.tolist(), counts.tolist(), strict=True)))
        self._spans.append((ticks[0], ticks[-1]))
        self._edges.append(np.full(self._tiles + 1, self._rows.tell() // _ROW.itemsize))
        for tile, (own_slots, rows) in enumerate(by_home(self._seats, slots, self._tiles)):
            run = np.empty(len(rows), _ROW)
            run["slot"], run["time"], run["value"] = own_slots, times.take(rows), values.take(rows)
            self._rows.write(run.data)
            self._edges[-1][tile + 1 :] += len(rows)


def count_by_tick(ticks: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Most batches hold long runs of one tick, so only the runs are sorted."""
    firsts = np.flatnonzero(np.diff(ticks, prepend=ticks[:1] - 1))
    distinct, places = np.unique(ticks[firsts], return_inverse=True)
    return distinct, np.bincount(places, np.diff(firsts, append=len(ticks))).astype(np.int64)


def first_seats(tiles: NDArray[np.int32], count: int) -> NDArray[np.void]:
    """The homes in a first revision with these tiles."""
    seats = np.empty(len(tiles), [("home", "<i4"), ("home_slot", "<i4")])
    seats["home"] = tiles
    for rows in rows_by_tile(tiles, count):
        seats["home_slot"][rows] = np.arange(len(rows))
    return seats


def by_home(
    seats: NDArray[np.void], slots: NDArray[np.int32], tiles: int
) -> Iterator[tuple[NDArray[np.int32], NDArray[np.intp]]]:
    """For each tile in turn: its own slots of the readings that it is home to, and their rows, in order."""
    seated = np.asarray(seats).take(slots)
    for rows in rows_by_tile(seated["home"], tiles):
        yield seated["home_slot"][rows], rows


class Shares:
    """All the sealed shares of a spool."""

    def __init__(self, spool: Path) -> None:
        self._paths = sorted(spool.glob("share-*"))
        self._indexes = [dict(np.load(path / "index.npz")) for path in self._paths]
        self.filtered = sum(int(index["filtered"]) for index in self._indexes)
        self.readings = sum(int(index["ticks"][:, 1].sum()) for index in self._indexes)

    def ticks(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The starts of the ticks that have readings, in order, and how many each has."""
        listed = np.concatenate([index["ticks"] for index in self._indexes])
        starts, places = np.unique(listed[:, 0], return_inverse=True)
        return starts, np.bincount(places, listed[:, 1]).astype(np.int64)

    def rejects(self) -> list[Callable[[], pa.RecordBatch]]:
        files = [pa.ipc.open_file(pa.OSFile(str(path / "rejects"))) for path in self._paths]
        return [lambda f=file, n=number: f.get_batch(n) for file in files for number in range(file.num_record_batches)]

    def read(self, tile: int, start: int, end: int) -> Iterator[Columns]:
        """The tile's readings in the ticks from `start` to before `end`, a run at a time."""
        for path, index in zip(self._paths, self._indexes, strict=True):
            meet = (index["spans"][:, 0] < end) & (index["spans"][:, 1] >= start)
            for low, high in index["edges"][meet, tile : tile + 2].tolist():
                if low < high:
                    run = np.asarray(np.memmap(path / "readings", _ROW, "r", low * _ROW.itemsize, high - low))
                    # Times are sorted only as far as their ticks, which is enough for a search for a tick's start.
                    run = run[bisect_left(run["time"], start) : bisect_left(run["time"], end)]
                    yield run["slot"], run["time"], run["value"]
