import json
import shutil
import tempfile
from datetime import timedelta
from pathlib import Path

import duckdb
import pytest
from support.history import START, History

from spacefluid.connectors.store.folder import FORMAT_VERSION, Folder
from spacefluid.schemas.errors import InputError
from spacefluid.sql import connect, definitions, snapshot

COUNTS = "SELECT (SELECT count(*) FROM assignments), (SELECT count(*) FROM samples), (SELECT count(*) FROM ticks)"


def one_tick(path):
    history = History(path)
    history.fleet(0, {"a": {"x": 1.0, "y": 0.0}, "b": {"x": 3.0, "y": 0.0}}, "a-b")
    history.tick(0, {"a": 1, "b": 2})
    return history


@pytest.mark.parametrize(
    "name",
    [
        "it's",
        'say "hi"',
        "run[1]",
        "a]b[",
        "a*",
        "a?",
        "**",
        "value=1/tick=2",
        "{a,b}",
        "${hold}",
        "a\\b",
        "ü 空",
        ".hid",
        "2020-01-01",
        "a\n--b",
    ],
)
def test_any_path_reads_its_own_files_and_no_others(tmp_path, name):
    for other in ("run1", "ab", "a", "a/b"):
        one_tick(tmp_path / other)
    one_tick(tmp_path / name)
    with connect(tmp_path / name) as connection:
        assert connection.execute(COUNTS).fetchall() == [(2, 1, 1)]
        assert connection.execute("SELECT value, centroid_x FROM current_regions").fetchall() == [(1, 2)]
        assert connection.execute("SELECT value_at('b', '2024-03-01')").fetchall() == [(2,)]


def test_a_relative_path_survives_a_change_of_directory(tmp_path, monkeypatch):
    one_tick(tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    connection = connect("out")
    monkeypatch.chdir("/")
    assert connection.execute(COUNTS).fetchall() == [(2, 1, 1)]


def test_a_copy_of_the_tables_alone_is_read_and_left_untouched(tmp_path):
    one_tick(tmp_path / "out")
    copy = shutil.copytree(tmp_path / "out", tmp_path / "copy", ignore=shutil.ignore_patterns("state", "progress.json"))
    shutil.rmtree(tmp_path / "out")
    (copy / "samples" / "._left-by-macos.parquet").write_bytes(b"junk")
    before = sorted(copy.rglob("*"))
    with snapshot(copy) as connection:
        assert connection.execute(COUNTS).fetchall() == [(2, 1, 1)]
    assert sorted(copy.rglob("*")) == before


@pytest.mark.parametrize("has_progress", [False, True])
def test_a_connection_follows_a_folder_that_was_empty(tmp_path, has_progress):
    history = History(tmp_path)
    if has_progress:
        history.save_progress()
    connection = connect(tmp_path)
    assert connection.execute(COUNTS).fetchall() == [(0, 0, 0)]
    history.fleet(0, {"a": {"x": 4.0, "y": 0.0, "town": "Enna"}})
    history.reject("late")
    for step in (0, 30):
        history.tick(step, {"a": step})
        assert connection.execute("SELECT value, centroid_x FROM current_regions").fetchall() == [(step, 4)]
    assert connection.execute("SELECT town, reason FROM devices, rejects").fetchall() == [("Enna", "late")]


@pytest.mark.parametrize("stop_before", ["samples", "ticks", "progress"])
def test_a_tick_published_in_part_is_not_shown(tmp_path, stop_before):
    one_tick(tmp_path).tick(1, {"a": 5, "b": 6}, stop_before=stop_before)
    with snapshot(tmp_path) as pinned, connect(tmp_path) as live:
        for connection in (pinned, live):
            assert connection.execute(COUNTS).fetchall() == [(2, 1, 1)]
            assert connection.execute("SELECT tick FROM current_regions").fetchall() == [(START,)]
            assert connection.execute("SELECT value_at('a', ?)", [START + timedelta(hours=1)]).fetchall() == [(None,)]


@pytest.mark.parametrize("ticks", [0, 1])
def test_a_snapshot_keeps_its_ticks_and_holds_off_merging(tmp_path, ticks):
    history = one_tick(tmp_path) if ticks else History(tmp_path)
    with snapshot(tmp_path) as connection:
        history.tick(1, {"a": 5})
        assert connection.execute(COUNTS).fetchall() == [(2 * ticks, ticks, ticks)]
        with Folder(tmp_path).lock("readers", wait=False) as had:
            assert not had
    with connect(tmp_path), Folder(tmp_path).lock("readers", wait=False) as had:
        assert had


def test_cursors_are_in_utc_and_nothing_is_installed_or_spilled_nearby(tmp_path):
    cursor = connect(one_tick(tmp_path).path).cursor()
    names = ("TimeZone", "autoinstall_known_extensions", "temp_directory")
    zone, installs, spills = (cursor.execute("SELECT current_setting(?)", [name]).fetchall()[0][0] for name in names)
    assert (zone, installs, Path(spills).parent) == ("UTC", False, Path(tempfile.gettempdir()))
    assert cursor.execute(COUNTS).fetchall() == [(2, 1, 1)]


def test_definitions_work_in_a_plain_database_again_and_in_any_time_zone(tmp_path):
    history = one_tick(tmp_path / "out")
    for _ in range(2):
        with duckdb.connect(tmp_path / "mine.duckdb") as plain:
            plain.execute(definitions(history.path))
    history.tick(23, {"a": 7})
    with duckdb.connect(tmp_path / "mine.duckdb", read_only=True) as plain:
        plain.execute("SET TimeZone = 'Asia/Tokyo'")
        assert plain.execute("SELECT value_at('a', '2024-03-01T23:30:00Z')").fetchall() == [(7,)]


def test_other_folders_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"has no spacefluid\.json"):
        connect(tmp_path)
    Folder(tmp_path).manifest_file.write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(InputError, match=f"format version {FORMAT_VERSION + 1}"):
        connect(tmp_path)
