from datetime import UTC, date, datetime

import duckdb
import pytest
from support.history import History, Region

from spacefluid.sql import snapshot


def daily(history, columns="*"):
    with snapshot(history.path) as database:
        return database.execute(f"SELECT {columns} FROM daily ORDER BY day, device_id").fetchall()


def test_a_day_has_the_values_that_were_reported_in_it(tmp_path):
    history = History(tmp_path, retain=2, above=30, below=1)
    history.fleet(0, "a b", "a-b")
    history.tick(22, {"a": 1}, {"b": 30})
    history.tick(23, {"a": 4}, Region({"b": 30}, read_at={"b": history.time(22)}))
    history.tick(24, {"a": 7})
    history.late("a", history.time(3), 500)
    first, second = date(2024, 3, 1), date(2024, 3, 2)
    assert daily(history) == [
        (first, "a", 2, 2.5, 1, 4, 1, 0),
        (first, "b", 1, 30, 30, 30, 1, 0),
        (second, "a", 1, 7, 7, 7, 0, 0),
    ]


@pytest.mark.parametrize(
    ("zone", "counts"), [("UTC", [24, 24]), ("Europe/Berlin", [23, 23, 2]), ("-05:00", [5, 24, 19])]
)
def test_days_begin_in_the_day_zone(tmp_path, zone, counts):
    history = History(tmp_path, datetime(2024, 3, 30, tzinfo=UTC), day_zone=zone)
    history.fleet(0, "a")
    for step in range(48):
        history.tick(step, {"a": step})
    assert daily(history, "count, ticks_past_limit") == [(count, None) for count in counts]


def test_the_mean_of_angles_goes_round_the_circle(tmp_path):
    history = History(tmp_path, period=360)
    history.fleet(0, "a")
    history.tick(0, {"a": 350})
    history.tick(1, {"a": 20})
    assert daily(history, "mean") == [(pytest.approx(5),)]


def test_a_changes_store_says_why_it_has_no_days(tmp_path):
    history = History(tmp_path, store="changes")
    history.fleet(0, "a")
    history.tick(0, {"a": 1})
    with pytest.raises(duckdb.Error, match="--store changes"):
        daily(history, "mean")
