"""Each part of the promise, broken in a small history that was worked out by hand."""

import json
import random
import shutil
from datetime import timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.history import START, History, Region, rewrite

from spacefluid.connectors.store.folder import Folder
from spacefluid.schemas.errors import InputError
from spacefluid.schemas.times import micros
from spacefluid.sql.audit import audit, walk

HOUR = timedelta(hours=1)


@pytest.fixture(autouse=True, params=["one span", "a span per tick"])
def spans(request, monkeypatch):
    if request.param == "a span per tick":
        monkeypatch.setattr(walk, "SPAN_CELLS", 1)


@pytest.fixture
def history(tmp_path):
    history = History(tmp_path, retain=1)
    history.fleet(0, "a b c d e", "a-b b-c c-d d-e")
    history.tick(0, {"a": 1, "b": 2, "c": 4}, {"e": 50, "d": 53})
    history.tick(1, {"b": 3, "a": 2, "c": 7}, {"e": 51, "d": 55})
    history.tick(2, Region({"b": 3, "a": 5}, read_at={"b": START + HOUR}), {"d": 40, "c": 44, "e": 49})
    history.late("e", START, 52)
    return history


def found(folder):
    """Each finding as its promise, its tick in hours from START, and its device."""
    return {
        (each.promise, None if each.tick is None else (each.tick - micros(START)) / micros(HOUR), each.device)
        for each in audit(folder).examples
    }


def row_of(rows, step, device):
    subject = "device_id" if "device_id" in rows[0] else "leader_id"
    return next(row for row in rows if row["tick"] == START + step * HOUR and row.get(subject, device) == device)


def test_a_sound_history_passes(history):
    findings = audit(history.path)
    assert (findings.counts, findings.notes) == ({}, [])
    assert (findings.ticks, findings.assignments, findings.samples, findings.max_error) == (3, 15, 6, 9)


@pytest.mark.parametrize(
    ("table", "step", "device", "change", "expected"),
    [
        ("assignments", 1, "c", {"device_id": "stranger"}, ("membership", 1, "stranger")),
        ("assignments", 1, "c", {"device_id": "a"}, ("membership", 1, "a")),
        ("assignments", 1, "c", {"region_id": "nowhere"}, ("membership", 1, "c")),
        ("assignments", 1, "a", {"region_id": "e", "leader_id": "e"}, ("connected", 1, "a")),
        ("assignments", 1, "c", {"leader_id": "a"}, ("leader", 1, "c")),
        ("assignments", 1, "c", {"value": 13.0}, ("bound", 1, "c")),
        ("assignments", 1, "c", {"path_error": 10.0}, ("bound", 1, "c")),
        ("assignments", 1, "a", {"path_error": 1.0000000000000002}, ("path_error", 1, "a")),
        ("assignments", 1, "a", {"value": 4.0}, ("statistics", 1, "b")),
        ("assignments", 1, "a", {"tick": START + 1.5 * HOUR}, ("storage", 1.5, None)),
        ("assignments", 1, "a", {"tick": START + 99 * HOUR}, ("counts", 99, None)),
        ("assignments", 1, "a", {"read_at": START + 2 * HOUR}, ("read_at", 1, "a")),
        ("assignments", 1, "a", {"read_at": START}, ("read_at", 1, "a")),
        ("assignments", 2, "b", {"read_at": START}, ("read_at", 2, "b")),
        ("assignments", 2, "b", {"read_at": START + 2 * HOUR}, ("counts", 2, None)),
        ("assignments", 1, "b", {"read_at": START + 1.5 * HOUR}, ("sample", 1, "b")),
        ("ticks", 1, None, {"tolerance": 4.0}, ("bound", 1, "c")),
        ("ticks", 1, None, {"tolerance": float("inf")}, ("storage", 1, None)),
        ("samples", 1, "b", {"leader_id": "d"}, ("leader", 1, "d")),
        ("samples", 1, "b", {"value": 3.5}, ("sample", 1, "b")),
        ("samples", 1, "b", {"sampled_at": START + 2 * HOUR}, ("sample", 1, "b")),
        ("samples", 1, "b", {"sampled_at": START}, ("sample", 1, "b")),
        ("samples", 2, "b", {"sampled_at": START + 1.5 * HOUR}, ("sample", 2, "b")),
        ("samples", 0, "a", {"sampled_at": START - HOUR}, ("sample", 0, "a")),
        *[("samples", 1, "e", {column: 7}, ("statistics", 1, "e")) for column in ("size", "mean", "std", "min", "max")],
        ("samples", 1, "e", {"max_error": 3.0}, ("statistics", 1, "e")),
        ("ticks", 1, None, {"devices": 6}, ("membership", 1, None)),
        ("ticks", 1, None, {"regions": 3}, ("counts", 1, None)),
        ("ticks", 1, None, {"used": 6}, ("counts", 1, None)),
        ("ticks", 1, None, {"used": 4}, ("counts", None, None)),
        ("ticks", 1, None, {"superseded": 1}, ("counts", None, None)),
    ],
)
def test_one_altered_cell_is_named(history, table, step, device, change, expected):
    rewrite(history.path, table, lambda rows: row_of(rows, step, device).update(change))
    assert expected in found(history.path)


@pytest.mark.parametrize("table", ["assignments", "samples"])
def test_no_cell_can_be_null_or_nan_unnoticed(history, tmp_path_factory, table):
    schema = pq.read_schema(Folder(history.path).files(table)[0])
    cells = [(field.name, None) for field in schema]
    cells += [(field.name, float(odd)) for field in schema if field.type == pa.float64() for odd in ("nan", "-inf")]
    for column, value in cells:
        copy = shutil.copytree(history.path, tmp_path_factory.mktemp("copy"), dirs_exist_ok=True)
        rewrite(copy, table, lambda rows, change={column: value}: row_of(rows, 1, "b").update(change))
        assert found(copy), (column, value)


@pytest.mark.parametrize(
    ("table", "change", "expected"),
    [
        ("assignments", lambda rows: rows.remove(row_of(rows, 1, "c")), ("membership", 1, None)),
        ("assignments", lambda rows: rows.append(row_of(rows, 1, "c")), ("membership", 1, "c")),
        ("samples", lambda rows: rows.remove(row_of(rows, 1, "e")), ("membership", 1, "d")),
        ("samples", lambda rows: rows.append(row_of(rows, 1, "e")), ("membership", 1, "e")),
        ("ticks", lambda rows: rows.pop(), ("counts", 2, None)),
        ("ticks", lambda rows: rows.append(rows[0]), ("counts", 0, None)),
        ("links", lambda rows: rows.pop(0), ("connected", 1, "a")),
        ("links", lambda rows: rows[0].update(a="stranger"), ("storage", None, None)),
        ("devices", lambda rows: rows[0].update(from_tick=START + HOUR), ("membership", 0, "a")),
        ("late_readings", lambda rows: rows.pop(), ("counts", None, None)),
        ("rejects", lambda rows: rows.pop(), ("counts", None, None)),
        ("rejects", lambda rows: rows.append(rows[0]), ("counts", None, None)),
        ("rejects", lambda rows: rows[0].update(reason="future"), ("counts", None, None)),
    ],
)
def test_a_missing_or_extra_row_is_found(history, table, change, expected):
    rewrite(history.path, table, change)
    assert expected in found(history.path)


@pytest.mark.parametrize("step", [0, 1, 2])
def test_a_tick_removed_from_every_table_is_found(history, step):
    for table in ("assignments", "samples", "ticks"):
        Folder(history.path).files(table)[step].unlink()
    assert ("counts", None, None) in found(history.path)


@pytest.mark.parametrize("table", ["assignments", "samples", "ticks", "devices", "links", "rejects"])
def test_a_missing_table_or_damaged_file_is_found(history, table):
    Folder(history.path).files(table)[0].write_bytes(b"PAR1 cut short")
    assert ("storage", None, None) in found(history.path)
    pq.write_table(pa.table({"other": [1]}), Folder(history.path).files(table)[0])
    assert ("storage", None, None) in found(history.path)
    shutil.rmtree(history.path / table)
    assert found(history.path)


@pytest.mark.parametrize("count", ["received", "used", "ticks", "assignments", "samples", "max_error", "rounds"])
def test_progress_must_agree_with_the_tables(history, count):
    setattr(history.progress, count, getattr(history.progress, count) + 1)
    history.save_progress()
    assert found(history.path) == {("counts", None, None)}


def test_progress_must_exist_unless_only_the_tables_were_copied(history):
    Folder(history.path).progress_file.unlink()
    assert found(history.path) == {("counts", None, None)}
    shutil.rmtree(history.path / "state")
    findings = audit(history.path)
    assert (findings.counts, findings.ticks) == ({}, 3)
    assert "totals were not audited" in findings.notes[0]


def test_files_may_have_any_name_order_and_kindred_types(history):
    for table in ("assignments", "samples", "ticks", "devices", "links", "rejects"):
        rewrite(history.path, table, random.Random(0).shuffle)
        file = history.path / table / "all.parquet"
        rows = pq.ParquetFile(file).read()
        kindred = {pa.string(): pa.large_string(), pa.timestamp("us", "UTC"): pa.timestamp("ns")}
        rows = rows.cast(pa.schema(field.with_type(kindred.get(field.type, field.type)) for field in rows.schema))
        pq.write_table(rows.select(rows.column_names[::-1]), file, row_group_size=2)
        (history.path / table / "._all.parquet").write_bytes(b"left by macOS")
    assert found(history.path) == set()


def test_links_count_only_in_the_ticks_for_which_they_held(tmp_path):
    history = History(tmp_path)
    history.fleet(0, "a b c", "a-b")
    history.fleet(1, links="a-b", removed=True)
    history.fleet(2, links="a-b b-c")
    history.fleet(3, "c", "b-c", removed=True)
    for step in range(4):
        history.tick(step, {"a": 1, "b": 2, "c": 3})
    assert {each for each in found(tmp_path) if each[0] in ("connected", "membership")} == {
        ("connected", 0, "c"),
        ("connected", 1, "b"),
        ("connected", 1, "c"),
        ("membership", 3, "c"),
    }


def test_a_region_cannot_be_joined_through_another(tmp_path):
    history = History(tmp_path)
    history.fleet(0, "a b c", "a-b b-c")
    history.tick(0, {"a": 1, "c": 2}, {"b": 50})
    assert found(tmp_path) == {("connected", 0, "c")}


@pytest.mark.parametrize(
    ("settings", "to_b", "to_c"),
    [
        ({"metric": "diff"}, 2, 4),
        ({"metric": "diff", "epsilon": 3.0}, 3, 6),
        ({"metric": "distance"}, 5, 5),
        ({"metric": "distance", "hop_cost": 1.0}, 6, 7),
        ({"metric": "mix", "epsilon": 0.5}, 10, 11),
        ({"metric": "classes", "class_limits": [1, 2], "class_penalty": 10.0}, 25, 45),
    ],
)
@pytest.mark.parametrize("wrong_by", [0, 0.001, -0.001])
def test_path_errors_are_recomputed_for_each_metric(tmp_path, settings, to_b, to_c, wrong_by):
    history = History(tmp_path, tolerance=100.0, **settings)
    history.fleet(0, {"a": {"x": 0.0, "y": 0.0}, "b": {"x": 3.0, "y": 4.0}, "c": {"x": 3.0, "y": 4.0}}, "a-b b-c")
    history.tick(0, Region({"a": 1, "b": 3, "c": 1}, path_errors={"a": 0, "b": to_b, "c": to_c + wrong_by}))
    assert found(tmp_path) == ({("path_error", 0, "c")} if wrong_by else set())


def test_lengths_are_on_the_globe_and_follow_a_moved_device(tmp_path):
    degree = 111_195.0802335329
    history = History(tmp_path, metric="distance", tolerance=1e6)
    history.fleet(0, {"a": {"lat": 0.0, "lon": 179.5}, "b": {"lat": 0.0, "lon": -179.5}}, "a-b")
    history.fleet(1, {"b": {"lat": 2.0, "lon": 179.5, "x": "text"}})
    for step, length in enumerate([degree, 2 * degree, degree]):
        history.tick(step, Region({"a": 1, "b": 3}, path_errors={"a": 0, "b": length}))
    assert found(tmp_path) == {("path_error", 2, "b")}


def test_a_users_metric_is_not_imported_but_its_paths_must_descend(tmp_path):
    history = History(tmp_path, metric="no_such_module:cost")
    history.fleet(0, "a b c", "a-b b-c")
    for step, errors in enumerate([(0, 2, 3), (0, 2, 1), (1, 2, 3)]):
        history.tick(step, Region({"a": 1, "b": 300, "c": 1}, path_errors=dict(zip("abc", errors, strict=True))))
    assert found(tmp_path) == {("path_error", 1, "c"), ("path_error", 2, "a")}
    assert "no_such_module:cost is not run" in audit(tmp_path).notes[0]


def held_history(path, **settings):
    """A sample of 5 stands for three days while its leader's readings move."""
    history = History(path, **{"tick": "1d", "hold": True} | settings)
    first = {"a": START + HOUR}
    history.fleet(0, "a b", "a-b")
    for step, value in enumerate([5, 7, 9]):
        history.tick(
            step,
            Region({"a": value, "b": 6}, "a@2024-03-01T00:00:00Z", 5, START + HOUR, read_at=None if step else first),
        )
    return history


def test_a_sample_may_outlive_its_reading_only_with_hold(tmp_path):
    assert found(held_history(tmp_path / "held").path) == set()
    assert ("sample", 24, "a") in found(held_history(tmp_path / "not", hold=False).path)


@pytest.mark.parametrize(("sample", "read_in"), [(6, 0), (7, 0), (5, 1), (8, 3)])
def test_a_held_sample_must_once_have_been_the_leaders_reading(tmp_path, sample, read_in):
    history = held_history(tmp_path)
    history.tick(3, Region({"a": 7, "b": 6}, "a@2024-03-01T00:00:00Z", sample, history.time(read_in) + HOUR))
    assert found(tmp_path) == {("sample", 72, "a")}


@pytest.mark.parametrize("dropped", [("ticks", "assignments", "samples"), ("ticks", "assignments"), ()])
def test_dropped_days_are_no_alarm_even_if_dropping_was_cut_short(tmp_path, dropped):
    history = held_history(tmp_path)
    history.progress.dropped_before = "2024-03-02T00:00:00Z"
    history.save_progress()
    for table in dropped:
        shutil.rmtree(tmp_path / table / "2024-03-01")
    assert (found(tmp_path), audit(tmp_path).ticks) == (set(), 2)
    rewrite(tmp_path, "samples", lambda rows: rows[-1].update(sampled_at=START))
    assert found(tmp_path) == {("sample", 48, "a")}


@pytest.mark.parametrize(("stop_before", "ticks"), [("samples", 3), ("ticks", 3), ("progress", 4)])
def test_a_commit_published_in_part_is_no_alarm(history, stop_before, ticks):
    history.fleet(3, "f", "e-f")
    history.write("rejects", [{"reason": "late"}], "undated")
    history.tick(3, {"f": 1}, stop_before=stop_before)
    assert (found(history.path), audit(history.path).ticks) == (set(), ticks)
    # With no commit left in staging, nothing explains these rows.
    shutil.rmtree(next(history.staging.iterdir()))
    assert ("counts", 3, None) in found(history.path)


def test_a_folder_with_no_rows_passes(tmp_path):
    findings = audit(History(tmp_path).path)
    assert (findings.counts, findings.ticks, findings.notes) == ({}, 0, [])


def test_damaged_settings_are_an_input_error(tmp_path):
    History(tmp_path)
    Folder(tmp_path).manifest_file.write_text(
        json.dumps({"format_version": 1, "settings": {"tick": "1h"}, "source": {}})
    )
    with pytest.raises(InputError, match="tolerance is missing"):
        audit(tmp_path)


def test_each_tick_is_held_to_its_own_tolerance(tmp_path):
    history = History(tmp_path, metric="diff")
    history.fleet(0, "a b c", "a-b b-c")
    for step, (tolerance, value) in enumerate([(10.0, 9), (5.0, 4), (5.0, 9), (20.0, 19), (2.0, 1)]):
        history.change(tolerance=tolerance)
        # The least cost of a link follows the tolerance too.
        history.tick(
            step,
            Region({"a": 0, "b": value, "c": value}, path_errors={"a": 0, "b": value, "c": value + tolerance / 500}),
        )
    assert found(tmp_path) == {("bound", 2, "b"), ("bound", 2, "c")}


@pytest.mark.parametrize(
    ("change", "promise"),
    [
        ({"device_offset": 0.0}, "bound"),
        ({"device_offset": 41.0}, "path_error"),
        ({"device_offset": None}, "storage"),
        ({"value": 1.0}, "bound"),
    ],
)
def test_with_offsets_the_bound_is_on_the_estimate(tmp_path, change, promise):
    history = History(tmp_path, offsets=True, hold=True)
    history.fleet(0, "a b", "a-b")
    history.tick(0, Region({"a": 1, "b": 44}, "one", offsets={"a": -2, "b": 40}))
    assert (found(tmp_path), audit(tmp_path).max_error) == (set(), 3)
    rewrite(tmp_path, "assignments", lambda rows: rows[1].update(change))
    assert (promise, 0, "b") in found(tmp_path)


def test_format_1_passes_without_the_newer_columns(tmp_path):
    history = History(tmp_path, format_version=1, retain=1)
    history.fleet(0, "a b", "a-b")
    history.tick(0, {"a": 1, "b": 2})
    history.tick(1, Region({"a": 1, "b": 3}, read_at={"a": START}))
    assert found(tmp_path) == set()
    history.tick(2, {"a": 1, "b": 11})
    assert found(tmp_path) == {("bound", 2, "b")}
