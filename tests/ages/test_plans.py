"""How DuckDB joins packed days. A wrong plan gives the right rows, and takes minutes on a year."""

import json

import pytest
from support.ages import age, small_fleet

from spacefluid.sql import snapshot


@pytest.fixture(scope="module")
def packed(tmp_path_factory):
    path = small_fleet(tmp_path_factory.mktemp("plans") / "out", 12, tick="1d").path
    age(path, pack_after="0d")
    with snapshot(path) as database:
        yield database


def joins(database, where):
    def within(steps):
        for step in steps:
            yield from [step["extra_info"]] * (step["name"] == "HASH_JOIN")
            yield from within(step["children"])

    ((_, plan),) = database.execute(f"EXPLAIN (FORMAT json) FROM reconstructed WHERE {where}").fetchall()
    return list(within(json.loads(plan)))


@pytest.mark.parametrize(("where", "way"), [("true", "LEFT"), ("tick = '2024-03-03'", "RIGHT")])
def test_all_readings_stream_past_the_changes_and_a_few_are_held(packed, where, way):
    assert [join["Join Type"] for join in joins(packed, where)] == [way, way]


@pytest.mark.parametrize("where", ["sample > 3", "region_id IS NOT NULL"])
def test_a_filter_on_the_sample_leaves_each_join_its_block_of_ticks(packed, where):
    assert ["block" in str(join["Conditions"]) for join in joins(packed, where)] == [True, True]
