"""The audit and the views where values wrap, and where a device's bound grows with its value."""

import math

import pytest
from support.history import History, Region, rewrite, stored_rows
from support.replays import command
from support.service import ids, waves, write_devices, write_readings

from spacefluid.sql import snapshot
from spacefluid.sql.audit import audit


def found(folder):
    return {(breach.promise, breach.device) for breach in audit(folder).examples}


@pytest.fixture
def wind(tmp_path):
    """`odd` points south among neighbours on both sides of north."""
    history = History(tmp_path, period=360.0, tolerance=30.0)
    history.fleet(0, "a b c odd", "a-b b-c a-odd b-odd")
    for step in range(3):
        history.tick(step, {"a": 350, "b": 370, "c": -15}, {"odd": 190})
    return tmp_path


def test_views_go_round_the_circle(wind):
    with snapshot(wind) as database:
        for query, expected in {
            "SELECT list(error ORDER BY device_id) FROM reconstructed WHERE tick = newest_tick()": [[0, 20, 5, 0]],
            "SELECT error FROM value_at('b', newest_tick())": [20],
            "SELECT DISTINCT rmse, max_error, std_of_means FROM tick_metrics": [math.sqrt(425 / 4), 20, 82.5],
            "SELECT abs(mean_offset) FROM outliers": [170],
            "SELECT max_difference FROM redundant_devices WHERE device_id = 'a'": [20],
        }.items():
            assert list(database.execute(query).fetchone()) == [pytest.approx(each) for each in expected], query


@pytest.mark.parametrize(
    ("table", "change", "expected"),
    [
        ("assignments", {"value": 10.0}, None),
        ("assignments", {"value": 20.0}, ("bound", "b")),
        ("assignments", {"path_error": 340.0}, ("bound", "b")),
        ("samples", {"mean": 235.0}, ("statistics", "a")),
        ("samples", {"min": 350.0}, ("statistics", "a")),
        ("samples", {"std": 176.0}, ("statistics", "a")),
    ],
)
def test_the_audit_goes_round_the_circle(wind, table, change, expected):
    rewrite(wind, table, lambda rows: rows[table == "assignments"].update(change))
    assert expected in found(wind) if expected else not found(wind)


def test_a_relative_bound_is_each_devices_own(tmp_path):
    history = History(tmp_path, relative=0.25, tolerance=2.0)
    history.fleet(0, "a b c d", "a-b c-d")
    for step in range(3):
        history.tick(step, {"a": 78, "b": 100}, {"c": -1, "d": 0.5})
    assert found(tmp_path) == set()
    with snapshot(tmp_path) as database:
        assert database.execute("SELECT device_id FROM redundant_devices").fetchall() == [("c",), ("d",), ("b",)]
    history.tick(3, {"b": 100, "a": 78}, Region({"c": 0, "d": 2}))
    assert found(tmp_path) == {("bound", "a"), ("bound", "d")}


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["", "--offsets", "--metric diff", "--store changes"])
@pytest.mark.parametrize(("bound", "shift"), [("--period 20", 10), ("--relative 15%", -20)])
def test_real_runs_pass_and_a_planted_breach_does_not(tmp_path, bound, shift, rule):
    readings = write_readings(tmp_path / "r.csv", waves(ids(18), range(20), silence=0.1))
    flags = "--devices", write_devices(tmp_path / "d.csv", ids(18)), "--tick", "1m", "--tolerance", 2.5
    command("replay", readings, *flags, *bound.split(), *rule.split(), "--out", out := tmp_path / "out")
    assert found(out) == set()
    if "changes" not in rule:
        place = next(
            at for at, row in enumerate(stored_rows(out, "assignments")) if row["device_id"] != row["leader_id"]
        )
        rewrite(out, "assignments", lambda rows: rows[place].update(value=rows[place]["value"] + shift))
        assert "bound" in {promise for promise, _ in found(out)}
