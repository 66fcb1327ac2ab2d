import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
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


def test_guesses_from_the_last_order_never_change_an_answer():
    draw, ids = np.random.default_rng(0), pa.array([f"d{n}" for n in range(5000)])
    index, order = IdIndex(ids), draw.permutation(5200)
    for absent, is_shuffled in [(0, False), (0, False), (0.02, False), (0.3, False), (0, True), (0, False), (0, False)]:
        order = draw.permutation(5200) if is_shuffled else np.roll(order, 77)
        asked = pa.array([None if n == 5100 else f"d{n}" for n in np.tile(order, 2) if draw.random() >= absent])
        assert index.find(asked).tolist() == pc.index_in(asked, ids).fill_null(-1).to_pylist()
