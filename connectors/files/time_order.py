"""Sorts readings by their very times, through a spool whose ticks last a microsecond."""

import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...sampler.readings.buffers import distinct
from ...sampler.time.grid import TickGrid
from ..spool import Spool, SpoolWriter

_SLICE_ROWS, _SAMPLE_EVERY = 1 << 17, 1 << 10

Readings = tuple[pa.Array, NDArray[np.int64], NDArray[np.float64]]


def in_time_order(batches: Iterable[Readings]) -> Iterator[Readings]:
    """Sort batches of (device ids, times, values) through a temporary folder. All are read before one is yielded.

    `values` may have a row of several numbers for each reading.
    """
    ids, batches, grid = pa.array([], pa.string()), iter(batches), TickGrid(1)
    if (first := next(batches, None)) is None:
        return
    width = first[2].shape[1] if first[2].ndim == 2 else 0
    with tempfile.TemporaryDirectory(prefix="spacefluid-") as scratch:
        writer = SpoolWriter(Path(scratch), grid, extras=width, every=_SAMPLE_EVERY)
        waiting: list[Readings] = []
        for batch in chain([first], batches):
            waiting.append(batch)
            # Numbering hashes the known ids again, so it waits for as many readings.
            if sum(len(times) for _, times, _ in waiting) >= len(ids):
                ids, waiting = _number_devices(ids, waiting, writer), []
        ids = _number_devices(ids, waiting, writer)
        writer.seal()
        spool = Spool(Path(scratch), grid)
        cuts = np.unique(np.repeat(*spool.ticks)[:: _SLICE_ROWS // _SAMPLE_EVERY]).tolist()
        for start, end in pairwise([*cuts, np.iinfo(np.int64).max]):
            rows = np.concatenate(list(spool.read(0, start, end)))
            order = np.lexsort((rows["slot"], rows["time"]))
            yield ids.take(rows["slot"][order]), rows["time"][order], rows["extras" if width else "value"][order]


def _number_devices(known: pa.Array, batches: list[Readings], writer: SpoolWriter) -> pa.Array:
    """Spools the batches, and returns the known ids followed by the new ones."""
    all_ids, numbers = distinct(pa.concat_arrays([known, *(ids.cast(known.type) for ids, _, _ in batches)]))
    start = len(known)
    for ids, times, values in batches:
        plain, extras = (values, np.empty((len(ids), 0))) if values.ndim == 1 else (values[:, 0], values)
        writer.add(numbers[start : start + len(ids)], times, plain, extras)
        start += len(ids)
    return all_ids
