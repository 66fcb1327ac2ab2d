import errno
import json
import os
import shutil
import tempfile
from datetime import timedelta
from pathlib import Path

import duckdb
import pytest
from support.history import START, History

from spacefluid.connectors import Follower
from spacefluid.connectors.store.folder import FORMAT_VERSION, Folder
from spacefluid.schemas.errors import InputError, SpacefluidError
from spacefluid.sql import connect, definitions, snapshot
from spacefluid.sql.audit import audit
from spacefluid.viewer import regions_as_geojson

COUNTS = "SELECT (SELECT count(*) FROM assignments), (SELECT count(*) FROM samples), (SELECT count(*) FROM ticks)"


def one_tick(path, b=2):
    history = History(path)
    history.fleet(0, {"a": {"x": 1.0, "y": 0.0}, "b": {"x": 3.0, "y": 0.0}}, "a-b")
    history.tick(0, {"a": 1, "b": b})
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
        "a\\[b]",
        "out-17:00",
        "caf\udce9",
        "ü 空",
        ".hid",
        "2020-01-01",
        "a\n--b",
    ],
)
def test_any_path_reads_its_own_files_and_no_others(tmp_path, name):
    decoy = one_tick(tmp_path / "ab", b=9).path
    for other in ("run1", "a", "a/b", "aZb"):
        shutil.copytree(decoy, tmp_path / other)
    shutil.copytree(one_tick(tmp_path / "true").path, tmp_path / name)
    with connect(tmp_path / name) as connection:
        assert connection.execute(COUNTS).fetchall() == [(2, 1, 1)]
        assert connection.execute("SELECT value, centroid_x FROM current_regions").fetchall() == [(1, 2)]
        assert connection.execute("SELECT value_at('b', '2024-03-01')").fetchall() == [(2,)]


def test_definitions_of_a_path_with_a_backslash_need_a_link(tmp_path):
    one_tick(tmp_path / "a" / "b", b=9)
    (tmp_path / "link").symlink_to(one_tick(tmp_path / "a\\b").path)
    with pytest.raises(InputError, match="give a symbolic link"):
        definitions(tmp_path / "a\\b")
    plain = duckdb.connect().execute(definitions(tmp_path / "link"))
    assert plain.execute("SELECT max(value) FROM assignments").fetchall() == [(2,)]


def three_days(path):
    history = one_tick(path)
    for step in (24, 48):
        history.tick(step, {"a": 1, "b": 2})
    return history.path


@pytest.mark.parametrize("moved", ["assignments", "assignments/2024-03-02", "samples/old/2024/2024-03-02", "devices"])
def test_a_folder_that_was_moved_and_linked_back_is_read(tmp_path, moved):
    out = three_days(tmp_path / "out")
    (out / "samples/old/2024").mkdir(parents=True)
    (out / "samples/2024-03-02").rename(out / "samples/old/2024/2024-03-02")
    shutil.copytree(out / "ticks", out / "ticks" / ".Trash")
    (out / moved).symlink_to((out / moved).rename(tmp_path / "elsewhere"))
    for connection in (connect(out), duckdb.connect().execute(definitions(out))):
        assert connection.execute(COUNTS).fetchall() == [(6, 3, 3)]
        assert connection.execute("SELECT centroid_x FROM regions_at('2024-03-02')").fetchall() == [(2,)]
    assert (audit(out).examples, len(list(Follower.from_folder(out).ticks(wait=False)))) == ([], 3)


@pytest.mark.parametrize("trouble", ["Permission denied", "is not there"])
def test_a_folder_that_cannot_be_listed_is_an_error_and_no_shorter_answer(tmp_path, monkeypatch, trouble):
    out = three_days(tmp_path / "out")
    day, live, scandir = out / "assignments" / "2024-03-02", connect(out), os.scandir

    def refusing(path):
        # Permissions do not bind root, as whom tests may run.
        if Path(path) == day:
            raise PermissionError(errno.EACCES, "Permission denied")
        return scandir(path)

    if trouble == "Permission denied":
        monkeypatch.setattr(os, "scandir", refusing)
    else:
        shutil.rmtree(day)
        day.symlink_to(tmp_path / "unmounted")
    for read in (
        connect,
        definitions,
        audit,
        regions_as_geojson,
        lambda out: list(Follower.from_folder(out).ticks(wait=False)),
    ):
        with pytest.raises(SpacefluidError, match=f"assignments/2024-03-02 .*{trouble}"):
            read(out)
    with pytest.raises(duckdb.Error, match=f"assignments/2024-03-02 .*{trouble}"):
        live.cursor().execute(COUNTS)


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


@pytest.mark.parametrize("key", ["last_tick", "dropped_before"])
@pytest.mark.parametrize("time", ["noon", "0001-01-01T00:00:00+12:00"])
def test_a_damaged_time_in_the_progress_is_named_by_every_reader(tmp_path, key, time):
    file = Folder(one_tick(tmp_path).path).progress_file
    file.write_text(json.dumps(json.loads(file.read_text()) | {key: time}))
    for read in connect, audit, regions_as_geojson, lambda path: list(Follower.from_folder(path).ticks(wait=False)):
        with pytest.raises(InputError, match=r"progress\.json is damaged"):
            read(tmp_path)
