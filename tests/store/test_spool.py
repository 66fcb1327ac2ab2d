from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest

from spacefluid.connectors.files.time_order import in_time_order
from spacefluid.connectors.spool import Spool, SpoolWriter
from spacefluid.sampler.time.grid import TickGrid


@pytest.mark.parametrize("distinct_times", [1, 1000, 10**12])
def test_slices_are_in_time_order_and_hold_every_reading_once(distinct_times):
    times = np.random.default_rng(0).integers(0, distinct_times, 900_000)
    parts = np.array_split(np.arange(len(times)), 17)
    slices = list(in_time_order((pa.repeat("d", len(rows)), times[rows], rows / 2) for rows in parts))
    assert all(earlier[1].max() < later[1].min() for earlier, later in pairwise(slices))
    assert distinct_times == 1 or max(len(ids) for ids, _, _ in slices) < 150_000
    found_times, values = (np.concatenate([each[column] for each in slices]) for column in (1, 2))
    rows = (values * 2).astype(int)
    assert (np.sort(rows) == np.arange(len(times))).all()
    assert (found_times == times[rows]).all()


@pytest.mark.parametrize("step", [1, 1000], ids=["near ticks", "far ticks"])
def test_each_shard_reads_its_own_ticks_in_the_order_of_the_input(tmp_path, step):
    random, grid, numbers = np.random.default_rng(0), TickGrid(10), np.arange(700_000)
    slots, times = random.integers(0, 9, len(numbers), np.int32), random.integers(-500, 500, len(numbers)) * step

    def homes(slots):
        return [(slots[rows] // 2, rows) for rows in (np.flatnonzero(slots % 2 == shard) for shard in (0, 1))]

    writer = SpoolWriter(tmp_path, grid, homes=homes, extras=2)
    for rows in np.array_split(numbers, 9):
        writer.add(slots[rows], times[rows], rows.astype(float), np.column_stack([rows, -rows]))
    writer.seal()
    spool = Spool(tmp_path, grid)
    assert np.array_equal(spool.ticks, np.unique(grid.start(times), return_counts=True))
    found = np.concatenate(list(spool.read(1, -70 * step, 200 * step)))
    wanted = numbers[(slots % 2 == 1) & (times >= -70 * step) & (times < 200 * step)]
    found, wanted = (
        rows[np.argsort(at // 10, stable=True)] for rows, at in ((found, found["time"]), (wanted, times[wanted]))
    )
    assert np.array_equal([found["value"], found["slot"], -found["extras"][:, 1]], [wanted, slots[wanted] // 2, wanted])


def test_ids_keep_their_readings():
    batches = [
        (pa.array(ids), np.array(times), np.array(times, float))
        for ids, times in ((["b", "a"], [3, 2]), (["c", "b"], [4, 1]))
    ]
    [(ids, times, values)] = in_time_order(batches)
    assert (ids.to_pylist(), times.tolist(), values.tolist()) == (["b", "a", "b", "c"], [1, 2, 3, 4], [1, 2, 3, 4])
    assert list(in_time_order([])) == []


@pytest.mark.parametrize("batch_rows", [1, 7, 64, 1000])
def test_ids_keep_their_readings_when_the_fleet_outgrows_a_batch(batch_rows):
    names = np.array([f"d{number}" for number in np.random.default_rng(0).integers(300, size=1000)])
    times = np.arange(1000)[::-1]
    parts = [slice(start, start + batch_rows) for start in range(0, 1000, batch_rows)]
    [(ids, found, values)] = in_time_order((pa.array(names[part]), times[part], times[part] / 2) for part in parts)
    assert ids.to_pylist() == names[::-1].tolist()
    assert found.tolist() == (values * 2).tolist() == list(range(1000))
