"""Each view against values worked out by hand."""

import math
from datetime import UTC, datetime, timedelta

import duckdb
import pytest
from support.history import START, History, Region, rewrite

from spacefluid.connectors.store.folder import Folder
from spacefluid.sql import connect, snapshot

HOUR = timedelta(hours=1)


def ask(history, query, *parameters):
    with connect(history.path) as connection:
        return connection.execute(query, parameters).fetchall()


def near(rows):
    return [pytest.approx(row) for row in rows]


@pytest.fixture
def history(tmp_path):
    history = History(tmp_path)
    places = {name: {"x": float(x), "y": 2.0 * x} for x, name in enumerate("abcd")}
    history.fleet(0, places, "a-b b-c c-d")
    history.tick(0, {"a": 1, "b": 7}, {"d": 30, "c": 28})
    history.tick(1, {"a": 2, "b": 5, "c": 8}, {"d": 35})
    history.tick(30, {"b": 4, "a": 0})
    return history


def test_tick_metrics(history):
    columns = "regions, mean_size, std_of_means, mean_of_stds, std_of_stds, devices, rmse, max_error, moves"
    assert ask(history, f"SELECT {columns} FROM tick_metrics") == near(
        [
            (2, 2, 12.5, 2, 1, 4, math.sqrt(40 / 4), 6, 0),
            (2, 2, 15, math.sqrt(6) / 2, math.sqrt(6) / 2, 4, math.sqrt(45 / 4), 6, 1),
            # No device was live in the tick before, so none has moved.
            (1, 2, 0, 2, 0, 2, math.sqrt(16 / 2), 4, 0),
        ]
    )


def test_an_absurd_reading_breaks_no_view(tmp_path):
    history = History(tmp_path)
    history.fleet(0, {name: {"time": "noon", 'odd "name"': 1} for name in "abcd"}, "a-b a-c b-c c-d")
    for step in range(3):
        history.tick(step, {"a": 1, "b": 3}, {"c": 1.5e308}, {"d": -1.5e308})
    expected = (1.5e308 * math.sqrt(2 / 3), math.sqrt(2) / 3, 1)
    assert ask(history, "SELECT std_of_means, std_of_stds, rmse FROM tick_metrics") == near([expected] * 3)
    assert ask(history, "SELECT device_id FROM outliers") == [("c",)]
    assert ask(history, "SELECT list(device_id ORDER BY device_id) FROM redundant_devices") == [(["a", "b"],)]
    assert ask(history, "FROM devices_at(now()) WHERE device_id = 'a'") == [("a", "noon", 1, START, None)]


def test_reconstructed(history):
    rows = ask(history, "SELECT device_id, value, sample, error FROM reconstructed WHERE tick = ? ORDER BY 1", START)
    assert rows == [("a", 1, 1, 0), ("b", 7, 1, 6), ("c", 28, 30, 2), ("d", 30, 30, 0)]


def test_current_regions(history):
    query = "SELECT tick, region_id, value, members, centroid_x, centroid_y, centroid_lat FROM current_regions"
    assert ask(history, query) == [(START + 30 * HOUR, "b", 4, ["a", "b"], 0.5, 1, None)]


def test_centroids_cross_the_date_line_and_follow_a_moved_device(tmp_path):
    history = History(tmp_path)
    history.fleet(0, {"a": {"lat": 0.0, "lon": 179.0}, "b": {"lat": 0.0, "lon": -177.0}}, "a-b")
    history.fleet(1, {"b": {"lat": 20.0, "lon": 179.0, "x": "a note"}})
    for step in (0, 1):
        history.tick(step, {"a": 1, "b": 2})
    query = "SELECT centroid_lat, centroid_lon, centroid_x FROM regions_at(?)"
    assert ask(history, query, START) == near([(0, -179, None)])
    assert ask(history, query, START + HOUR) == near([(10, 179, None)])


def test_regions_need_no_coordinates(tmp_path):
    history = History(tmp_path)
    history.fleet(0, "a b", "a-b")
    history.tick(0, {"a": 1, "b": 2})
    assert ask(history, "SELECT members, centroid_lat, centroid_x FROM current_regions") == [(["a", "b"], None, None)]


def test_region_lifetimes(history):
    assert ask(history, "FROM region_lifetimes") == [
        ("a", START, START + HOUR, 2, 2, 2.5, 3, 1, 2, 1),
        ("d", START, START + HOUR, 2, 1, 1.5, 2, 30, 35, 1),
        ("b", START + 30 * HOUR, START + 30 * HOUR, 1, 2, 2, 2, 4, 4, 1),
    ]


def events(history):
    return ask(history, "SELECT hour(tick), * EXCLUDE (tick) FROM region_events")


def members(names):
    return dict.fromkeys(names, 1)


def test_region_events_with_hold_follow_the_ids(tmp_path):
    history = History(tmp_path, hold=True)
    history.tick(0, Region(members("abcde"), "one"))
    history.tick(1, Region(members("bac"), "one"), Region(members("de"), "two"))
    history.tick(2, Region(members("bacde"), "one"))
    history.tick(3, Region(members("bacde"), "three"))
    assert events(history) == [
        (0, "birth", "one", "a", 5, None, None),
        (1, "birth", "two", "d", 2, None, None),
        (1, "leader_change", "one", "b", 3, "a", None),
        (1, "split", "one", "a", 5, None, ["one", "two"]),
        (2, "death", "two", "d", 2, None, None),
        (2, "merge", "one", "b", 5, None, ["one", "two"]),
        (3, "birth", "three", "b", 5, None, None),
        (3, "death", "one", "b", 5, None, None),
    ]


def test_region_events_without_hold_follow_the_members(tmp_path):
    history = History(tmp_path)
    history.tick(0, members("abc"), members("def"))
    history.tick(1, members("bac"), members("def"))
    # One device changes sides, which is neither a split nor a merge.
    history.tick(2, members("ba"), members("decf"))
    history.tick(5, members("ba"), members("ce"), members("fd"))
    assert events(history) == [
        (0, "birth", "a", "a", 3, None, None),
        (0, "birth", "d", "d", 3, None, None),
        (1, "leader_change", "b", "b", 3, "a", None),
        (5, "birth", "c", "c", 2, None, None),
        (5, "birth", "f", "f", 2, None, None),
        (5, "death", "d", "d", 4, None, None),
        (5, "split", "d", "d", 4, None, ["c", "f"]),
    ]


def test_outliers_stand_alone_among_neighbours_that_agree(tmp_path):
    history = History(tmp_path)
    # `odd` is in the middle of a, b and c. `slope` lies between two regions, and `end` has one neighbour.
    history.fleet(0, "a b c odd slope end", "a-b b-c a-odd b-odd c-odd c-slope slope-end")
    for step in range(5):
        calm = {"a": 1, "b": 2, "c": 3}
        regions = [calm | {"odd": 4}] if step == 2 else [calm, {"odd": 40 + step}]
        history.tick(step, *regions, {"slope": 20}, {"end": 40})
    assert ask(history, "FROM outliers") == [("odd", 5, 4, 0.8, 2, 40, START, START + 4 * HOUR)]
    assert ask(history, "FROM lone_readings WHERE tick = ?", START) == [(START, "odd", 40, 2, 3, 3)]
    history.fleet(2, links="a-odd b-odd", removed=True)
    assert ask(history, "SELECT count(*) FROM lone_readings") == [(2,)]
    assert ask(history, "FROM outliers") == []


@pytest.mark.parametrize(("failed_for", "listed"), [(11, []), (12, [("odd", 12)])])
def test_a_sensor_that_fails_late_is_an_outlier_too(tmp_path, failed_for, listed):
    history = History(tmp_path)
    history.fleet(0, "a b odd", "a-b a-odd b-odd")
    for step in range(50):
        history.tick(
            step, *([{"a": 1, "b": 2}, {"odd": 99}] if step >= 50 - failed_for else [members(["a", "b", "odd"])])
        )
    assert ask(history, "SELECT device_id, longest_run FROM outliers") == listed


def test_redundant_devices(tmp_path):
    history = History(tmp_path)
    history.fleet(0, "a b c d e", "a-b b-c c-d")
    for step in range(20):
        # c is too far from b twice, and covers d whenever d is live. e is like a, but no neighbour of it.
        regions = [{"a": 11 if step == 0 else 2}, {"b": 1}, {"c": 50 if step < 2 else 4}, {"e": 2}]
        history.tick(step, *regions, *([{"d": 6}] if step >= 15 else []))
    assert ask(history, "FROM redundant_devices") == near(
        [("d", "c", 5, 5, 1, 2, 2), ("a", "b", 20, 19, 0.95, 29 / 20, 10), ("b", "a", 20, 19, 0.95, 29 / 20, 10)]
    )


def test_redundancy_goes_by_regions_where_the_tolerance_is_a_length(tmp_path):
    history = History(tmp_path, metric="distance", tolerance=5000.0)
    history.fleet(0, "a b c", "a-b b-c")
    for step in range(3):
        history.tick(step, {"a": 1, "b": 2}, {"c": 2})
    assert ask(history, "SELECT device_id, neighbour_id FROM redundant_devices") == [("a", "b"), ("b", "a")]


def test_devices_and_links_derive_to_tick(tmp_path):
    history = History(tmp_path)
    history.fleet(0, {"a": {"floor": 1}, "b": {"floor": 2}}, "a-b")
    history.fleet(2, {"a": {"floor": "roof", "empty": True, "filename": "a.jpg"}})
    history.fleet(5, "b", "a-b", removed=True)
    later, last = START + 2 * HOUR, START + 5 * HOUR
    assert ask(history, "FROM devices ORDER BY device_id, from_tick") == [
        ("a", "1", None, None, START, False, later),
        ("a", "roof", True, "a.jpg", later, False, None),
        ("b", "2", None, None, START, False, last),
        ("b", None, None, None, last, True, None),
    ]
    assert ask(history, "FROM links ORDER BY from_tick") == [
        ("a", "b", START, False, last),
        ("a", "b", last, True, None),
    ]
    query = (
        "SELECT list(device_id || floor ORDER BY device_id), (SELECT count(*) FROM links_at($1)) FROM devices_at($1)"
    )
    assert ask(history, query, later - timedelta(seconds=1)) == [(["a1", "b2"], 1)]
    assert ask(history, query, later) == [(["aroof", "b2"], 1)]
    assert ask(history, query, last) == [(["aroof"], 0)]


@pytest.mark.parametrize(
    "time",
    [
        "'2024-03-01 01:59:59.9'",
        "'2024-03-01T09:30:00+08:00'",
        "TIMESTAMP '2024-03-01 01:00'",
        "newest_tick() - 29 * tick_length()",
    ],
)
def test_value_at_finds_the_tick_that_covers_a_time(history, time):
    assert ask(history, f"FROM value_at('c', {time})") == [(START + HOUR, "c", 8, 2, 6, "a", "a", START + HOUR, 2, 0)]
    assert ask(history, f"SELECT value_at('c', {time}), value_at('nobody', {time})") == [(8, None)]


def test_look_ups_in_a_gap_are_empty(history):
    assert ask(history, "FROM value_at('a', '2024-03-01 05:00')") == ask(history, "FROM regions_at('1960-01-01')") == []
    assert ask(history, "SELECT tick_of('1969-12-31 23:30')") == [(datetime(1969, 12, 31, 23, tzinfo=UTC),)]


def test_arguments_may_be_the_callers_columns(history):
    assert ask(history, "SELECT count(*) FROM assignments WHERE value_at(device_id, tick) = value") == [(10,)]
    query = "SELECT list(found ORDER BY at_) FROM (SELECT tick AS at_, (SELECT count(*) FROM {}) AS found FROM ticks)"
    assert ask(history, query.format("regions_at(tick)")) == [([2, 2, 1],)]
    assert ask(history, query.format("value_at('d', tick)")) == [([1, 1, 0],)]


def test_an_id_that_looks_like_a_number_may_be_given_as_one(tmp_path):
    history = History(tmp_path)
    history.tick(0, {"773869": 5, "0773869": 6, "north": 7})
    assert ask(history, "SELECT value_at(773869, '2024-03-01')") == [(5,)]


def test_a_tick_longer_than_a_day_is_found_under_its_first_day(tmp_path):
    history = History(tmp_path, start=datetime(2024, 2, 29, tzinfo=UTC), tick="7d")
    history.tick(0, {"a": 5})
    assert ask(history, "SELECT value_at('a', '2024-03-05')") == [(5,)]


def test_look_ups_open_no_file_of_another_day(tmp_path):
    history = History(tmp_path, tick="1d")
    history.fleet(0, "a")
    for step in range(4):
        history.tick(step, {"a": step})
    for table in ("assignments", "samples", "ticks"):
        for file in Folder(tmp_path).files(table):
            if file.parent.name not in ("2024-03-02", "2024-03-04"):
                file.write_bytes(b"opening this file is an error")
    assert ask(history, "SELECT value FROM value_at('a', '2024-03-02 12:00')") == [(1,)]
    assert ask(history, "SELECT value_at(?, ?)", "a", history.time(1)) == [(1,)]
    assert ask(history, "SELECT value FROM regions_at('2024-03-02')") == [(1,)]
    with snapshot(tmp_path) as connection:
        assert connection.execute("SELECT value FROM current_regions").fetchall() == [(3,)]
    with pytest.raises(duckdb.Error, match=r"2024-03-0[13]"):
        ask(history, "FROM reconstructed")


def test_look_ups_work_on_a_table_rewritten_as_one_file(history):
    for table in ("assignments", "samples"):
        rewrite(history.path, table)
    assert ask(history, "SELECT value, sample FROM value_at('a', '2024-03-02 06:00')") == [(0, 4)]


def test_look_ups_find_a_day_inside_a_span_of_days(history):
    for table in ("assignments", "samples"):
        rewrite(history.path, table)
        (history.path / table / "2024-03-01_2024-03-02").mkdir()
        (history.path / table / "all.parquet").rename(history.path / table / "2024-03-01_2024-03-02" / "all.parquet")
        (history.path / table / "2024-02-01_2024-02-29").mkdir()
        (history.path / table / "2024-02-01_2024-02-29" / "old.parquet").write_bytes(b"opening this file is an error")
    assert ask(history, "SELECT value_at('a', '2024-03-01 01:00'), value_at('a', '2024-03-02 06:00')") == [(2, 0)]


def test_a_time_with_no_offset_is_utc_in_any_zone(history):
    spellings = [
        *("'2024-03-01 01:30'", "'2024-03-01T01:30:00.5'", "'2024-03-01T01:30Z'", "'2024-02-29 20:30:00-05'"),
        *(
            "'2024-03-01 09:30:00 Asia/Taipei'",
            "TIMESTAMPTZ '2024-03-01 01:30:00+00'",
            "'2024-03-01 01:30:00+00'::TIMESTAMPTZ_NS",
        ),
        *(f"{kind} '2024-03-01 01:30:00'" for kind in ("TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_NS")),
    ]
    with connect(history.path) as connection:
        connection.execute("SET TimeZone = 'America/St_Johns'")
        found = connection.execute("SELECT " + ", ".join(f"tick_of({time})" for time in spellings)).fetchone()
        assert set(found) == {START + HOUR}
        days = "SELECT tick_of('2024-03-01'), tick_of(DATE '2024-03-01'), tick_of(?), tick_of(?)"
        assert set(connection.execute(days, [START.replace(tzinfo=None), START]).fetchone()) == {START}
        each = """SELECT value_at('c', $1), tolerance_at($1), (SELECT count(*) FROM regions_at($1)),
            (SELECT count(*) FROM devices_at($2)), (SELECT count(*) FROM links_at($2))"""
        assert connection.execute(each, ["2024-03-01 01:30", "2024-02-29 23:00"]).fetchall() == [(8, 10, 2, 0, 0)]


def test_readings_are_the_used_and_the_late_ones(tmp_path):
    history, soon = History(tmp_path, retain=1), START + timedelta(minutes=5)
    history.tick(0, Region({"a": 1, "b": 2}, read_at={"b": soon}))
    history.tick(1, Region({"a": 1, "b": 2}, read_at={"b": soon}))
    history.late("b", soon + HOUR, 7)
    assert ask(history, "FROM readings ORDER BY time") == [
        ("a", START, 1, START, False, 0),
        ("b", soon, 2, START, False, 0),
        ("a", START + HOUR, 1, START + HOUR, False, 0),
        ("b", soon + HOUR, 7, START + HOUR, True, 0),
    ]
    assert ask(history, "SELECT tick - read_at FROM assignments WHERE read_at < tick") == [(timedelta(minutes=55),)]


@pytest.mark.parametrize(
    ("reported", "inferred"),
    [
        # A character is a tick: a reading, or a dot for none. Values are retained for two ticks.
        ({"a": "1111111", "b": "2222222"}, None),
        ({"a": "1234567", "b": "2.3..4."}, None),
        # Falling silent shows which reading was the last.
        ({"a": "1111111", "b": "22....3"}, None),
        # Either of the two may have been read again, so both count.
        ({"a": "112", "b": "5.6"}, {"a": "112", "b": "556"}),
        # A device that leaves the fleet has not fallen silent.
        ({"a": "1234567", "b": "222x..."}, {"a": "1234567", "b": "222...."}),
    ],
)
def test_readings_of_format_1_leave_out_what_was_provably_retained(tmp_path, reported, inferred):
    history, last = History(tmp_path, format_version=1, retain=2), {}
    for step, marks in enumerate(zip(*reported.values(), strict=True)):
        for device, mark in zip(reported, marks, strict=True):
            if mark == "x":
                history.fleet(step, device, removed=True)
                del last[device]
            elif mark != ".":
                last[device] = step, int(mark)
        live = {device: (history.time(at), value) for device, (at, value) in last.items() if at >= step - 2}
        history.tick(step, *(Region({device: value}, read_at={device: at}) for device, (at, value) in live.items()))
    assert ask(history, "SELECT device_id, time, value FROM readings ORDER BY ALL") == [
        (device, history.time(step), int(mark))
        for device, marks in (inferred or reported).items()
        for step, mark in enumerate(marks)
        if mark != "."
    ]


def test_both_formats_give_the_same_columns(history, tmp_path_factory):
    old = History(tmp_path_factory.mktemp("old"), format_version=1)
    old.fleet(0, {"a": {"x": 0.0, "y": 0.0}})
    old.tick(0, {"a": 1})
    columns = (
        "SELECT table_name, column_name, data_type FROM duckdb_columns() WHERE schema_name = 'main' AND NOT internal"
    )
    assert sorted(ask(old, columns)) == sorted(ask(history, columns))
    assert ask(old, "SELECT read_at, tolerance FROM assignments, ticks") == [(None, 10)]


def test_the_views_follow_a_change_of_tolerance(tmp_path):
    history = History(tmp_path)
    history.fleet(0, "a b", "a-b")
    with connect(tmp_path) as live:
        for step in range(40):
            history.change(tolerance=10.0 if step < 38 else 2.0)
            history.tick(step, {"a": 1}, {"b": 6})
        query = "SELECT tolerance(), tolerance_at('2024-03-01'), tolerance_at(newest_tick()), sum(tolerance) FROM ticks"
        assert live.execute(query).fetchall() == [(2, 10, 2, 384)]
    assert ask(history, "SELECT DISTINCT ticks, ticks_covered FROM redundant_devices") == [(40, 38)]


def test_with_offsets_an_outlier_is_told_by_its_values(tmp_path):
    history = History(tmp_path, offsets=True, hold=True)
    history.fleet(0, "a b c odd", "a-b b-c a-odd b-odd c-odd")
    for step in range(3):
        history.tick(step, Region({"a": 1, "b": 3, "c": 30, "odd": 62}, "one", offsets={"c": 30, "odd": 60}))
    assert ask(history, "FROM lone_readings WHERE tick = ?", START) == [(START, "odd", 62, 2, 3, 2)]
    assert ask(history, "SELECT device_id, mean_offset FROM outliers") == [("odd", 60)]
    assert ask(history, "SELECT sample, estimate, error FROM value_at('odd', ?)", START) == [(1, 61, 1)]


@pytest.mark.parametrize(("first", "last", "lone"), [({}, 3, 1), ({"a": 1}, 3, 1), ({"a": 1}, 61, 0), ({}, 61, 0)])
def test_with_offsets_any_one_neighbour_keeps_a_device_from_standing_alone(tmp_path, first, last, lone):
    history = History(tmp_path, offsets=True, hold=True)
    history.fleet(0, "a b c d odd", "a-b b-c c-d a-odd b-odd c-odd d-odd")
    values = first | {"b": 2, "c": 4, "d": last, "odd": 62}
    history.tick(0, Region(values, "one", offsets={"odd": 60, "d": last - 2}))
    assert ask(history, "SELECT count(*) FROM lone_readings WHERE device_id = 'odd'") == [(lone,)]


def test_every_view_and_macro_works_with_no_rows(history, tmp_path_factory):
    with connect(History(tmp_path_factory.mktemp("empty")).path) as empty, connect(history.path) as full:
        views = [name for (name,) in empty.execute("SHOW TABLES").fetchall()]
        assert {"assignments", "daily", "device_health"} < set(views)
        for source in (*views, "value_at('a', now())", "regions_at(now())", "devices_at(now())", "links_at(now())"):
            assert empty.execute(f"FROM {source}").fetchall() == []
            columns = [column[:2] for column in full.execute(f"DESCRIBE FROM {source}").fetchall()]
            expected = [column for column in columns if column[0] not in ("x", "y")]
            assert [column[:2] for column in empty.execute(f"DESCRIBE FROM {source}").fetchall()] == expected
        assert empty.execute("SELECT newest_tick(), value_at('a', now())").fetchall() == [(None, None)]
