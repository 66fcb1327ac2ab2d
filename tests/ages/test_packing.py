"""The numbers and the rows of a pack."""

from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.ages import age, assert_same, views
from support.history import History, Region

from spacefluid.connectors.store.ages.numbers import joined, rounded, split

FLOATS = st.floats(allow_nan=False, allow_infinity=False)
DECIMALS = st.builds(round, st.floats(-1e6, 1e6), st.integers(0, 4))


@settings(max_examples=60)
@given(st.lists(FLOATS | DECIMALS, min_size=1, max_size=30))
def test_numbers_come_back_to_the_bit(numbers):
    assert joined(pa.table(split(np.array(numbers)))).tobytes() == np.array(numbers).tobytes()


def test_short_decimals_become_integers_beside_a_value_that_is_none():
    columns = split(np.array([12.25, -3.5, 1e300, 0.07]))
    assert (columns["value"].to_pylist(), columns["scale"][0].as_py()) == ([None, None, 1e300, None], 100)


@settings(max_examples=60)
@given(st.lists(FLOATS | DECIMALS, min_size=1, max_size=10), st.floats(1e-300, 1e300) | st.sampled_from([0.05, 2.5]))
def test_rounding_keeps_its_bound_and_the_sign(numbers, most):
    values = np.array(numbers)
    near = rounded(values, most)
    assert (np.abs(near - values) <= most * (1 + 1e-9)).all()
    assert (np.sign(near) * np.sign(values) >= 0).all()


def test_rounding_gives_short_decimals_with_ties_to_even():
    assert rounded(np.array([0.31, 0.05, 0.15, -0.04]), 0.05).tolist() == [0.3, 0, 0.2, 0]
    assert rounded(np.array([5.0, 15.0, 25.0]), 5.0).tolist() == [0, 20, 20]


def test_odd_values_ids_and_times_pack_without_loss(tmp_path):
    history = History(tmp_path, tolerance=1e301, retain=1)
    odd = "x@2024-03-01T00:00:00Z", "y@2024-13-01T00:00:00Z", "z'\n@"
    history.fleet(0, {device: {} for device in ("a", "b", "c", *odd)})
    history.tick(0, {"a": 1e300, "b": -1e300}, {"c": -0.0}, {odd[0]: 1 / 3})
    late = {"a": history.time(1) + timedelta(microseconds=1), odd[0]: history.time(0)}
    history.tick(1, Region({"a": 1e-200, "b": 3e-200}, read_at=late), Region({odd[0]: 1 / 3}, read_at=late))
    history.tick(30, {"a": 1e9 + 0.01, "b": 1e9 + 0.02, "c": 1e9}, {odd[1]: 5e-324}, {odd[2]: 2.0**60})
    before = views(tmp_path, "assignments", "samples")
    assert age(tmp_path, pack_after="0d").aged == {"packed": 3}
    assert_same(views(tmp_path, *before), before)


@pytest.mark.parametrize(
    ("kind", "region"),
    [
        ({"period": 360}, Region({"a": 355, "b": 2.5, "c": -1})),
        (
            {"offsets": True, "hold": True},
            Region({"a": 10, "b": 71.3, "c": 9}, "a@2024-02-01T00:00:00.250000Z", offsets={"b": 2**5.9}),
        ),
        ({"metric": "diff"}, Region({"a": 10, "b": 12, "c": 11}, path_errors={"a": 0, "b": 2, "c": 3})),
        ({"format_version": 1}, Region({"a": 10, "b": 12})),
    ],
)
def test_each_kind_of_row_packs_without_loss(tmp_path, kind, region):
    history = History(tmp_path, **kind)
    history.fleet(0, "a b c")
    history.tick(0, region)
    history.tick(1, {"b": 4, "c": 5})
    history.tick(2, region)
    before = views(tmp_path, "assignments", "samples", "readings")
    age(tmp_path, pack_after="0d")
    assert not list(tmp_path.glob("assignments/*"))
    assert_same(views(tmp_path, *before), before)
