from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest

from spacefluid.connectors.files.spool import Spool, SpoolWriter, in_time_order


@pytest.mark.parametrize("distinct_times", [1, 1000, 10**12])
def test_slices_are_in_time_order_and_hold_every_reading_once(tmp_path, distinct_times):
    times = np.random.default_rng(0).integers(0, distinct_times, 900_000)
    writer = SpoolWriter(tmp_path / "spool")
    for rows in np.array_split(np.arange(len(times), dtype=np.int32), 17):
        writer.add(rows, times[rows], rows / 2)
    writer.seal()
    spool = Spool(tmp_path / "spool")
    slices = [spool.slice(number) for number in range(spool.slices)]
    for number, (earlier, later) in enumerate(pairwise(slices)):
        assert earlier[1].max() < spool.next_time(number) <= later[1].min()
    assert distinct_times == 1 or max(len(rows) for rows, _, _ in slices) < 150_000
    rows, found_times, values = (np.concatenate(column) for column in zip(*slices, strict=True))
    assert (np.sort(rows) == np.arange(len(times))).all()
    assert (found_times == times[rows]).all()
    assert (values == rows / 2).all()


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
