"""`sample()` and `Follower` give what the folder's views do."""

import pickle

import pyarrow.csv
import pytest
from support.api import as_json, assert_same, sql_rows

from spacefluid.connectors import Follower
from spacefluid.sampler import sample

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("store", ["full", "changes"])
def test_sample_gives_the_estimates_and_episodes_of_a_replay(folders, store, monkeypatch):
    monkeypatch.setattr("spacefluid.sampler.pipeline._ROWS_AT_ONCE", 200)
    tables = (pyarrow.csv.read_csv(folders / f"{name}.csv") for name in ("readings", "devices"))
    result = sample(*tables, tick="1m", tolerance=8, retain=0, above=28, offsets=store == "changes")
    assignments, _, _ = result = pickle.loads(pickle.dumps(result))
    estimates, episodes = sql_rows(
        folders / store,
        "SELECT tick, device_id, estimate, region_id FROM reconstructed ORDER BY 1, 2",
        "FROM episodes ORDER BY 1, 2",
    )
    assert_same(list(map(as_json, result.estimates.to_pylist())), estimates)
    assert result.estimates["value"] == assignments["value"]
    in_order = result.episodes.sort_by([("tick", "ascending"), ("episode_id", "ascending")])
    assert_same(list(map(as_json, in_order.to_pylist())), episodes)


def test_a_follower_of_a_folder_has_the_values_that_are_stored(folders):
    with Follower.from_folder(folders / "full") as follower:
        found = [{"value": value} for tick in follower.ticks(wait=False) for _, value in sorted(tick.values.items())]
    assert_same(found, sql_rows(folders / "full", "SELECT value FROM reconstructed ORDER BY tick, device_id"))
    with Follower.from_folder(folders / "changes") as follower:
        assert follower.latest().values is None
