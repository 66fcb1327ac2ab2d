import numpy as np
import pyarrow as pa
import pytest

from spacefluid.sampler.fleet.lookup import IdIndex


@pytest.mark.parametrize("size", [1, 100, 20_000])
def test_known_ids_give_their_place_and_others_minus_one(size):
    ids = [f"{n}é" * (n % 3 + 1) for n in range(size)]
    index = IdIndex(pa.array(["sliced off", *ids])[1:])
    places = np.random.default_rng(0).integers(0, size, 5000).tolist()
    found = index.find(pa.array(["0é", *(ids[place] for place in places), "0", "0éé", "", None, "sliced off"])[1:])
    assert found.dtype == np.int32
    assert found.tolist() == places + [-1] * 5
    assert index.find(pa.array([], pa.string())).tolist() == []
    assert index.find(pa.chunked_array([["0é"], [""]], pa.large_string())).tolist() == [0, -1]
