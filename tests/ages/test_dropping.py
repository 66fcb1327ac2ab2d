"""--keep where it meets a full disk, or a changes store of moving devices."""

import errno
import json
import shutil
import tempfile
from datetime import timedelta
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from support.ages import small_fleet, views
from support.history import History

from spacefluid.connectors.store import retention
from spacefluid.connectors.store.destination import reach_file, record_reach
from spacefluid.connectors.store.folder import Folder
from spacefluid.connectors.store.upkeep import repair, tidy
from spacefluid.sql import connect
from spacefluid.sql.audit import audit


@pytest.mark.parametrize("next_command", [tidy, repair])
@pytest.mark.parametrize("lasting", ["with room", "full", "missing"])
def test_rows_that_a_killed_drop_left_in_a_temporary_folder_come_back(tmp_path, monkeypatch, next_command, lasting):
    folder = Folder(small_fleet(tmp_path / "out", 12, tick="1d").path)
    tidy(folder)
    (usual := tmp_path / "tmp").mkdir()
    outlasts = tmp_path / "var-tmp"
    if lasting != "missing":
        outlasts.mkdir()
    no_room = [folder.path / "assignments", *([outlasts] if lasting == "full" else [])]
    expected = [row for row in views(folder.path, "assignments")["assignments"] if row["tick"].day > 2]

    def full(path, *arguments, write=pq.ParquetWriter, **keywords):
        if any(map(Path(path).is_relative_to, no_room)):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, *arguments, **keywords)

    def killed(*_):
        raise KeyboardInterrupt

    def waiting_in():
        return [file.parent for file in tmp_path.glob("*tmp/*")]

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tempfile, "tempdir", str(usual))
        patch.setattr(retention, "_FLEETING", str(usual))
        patch.setattr(retention, "_LASTING", str(outlasts))
        patch.setattr(pq, "ParquetWriter", full)
        patch.setattr(shutil, "copyfile", killed)
        tidy(folder, keep=timedelta(9))
    assert waiting_in() == [outlasts if lasting == "with room" else usual]
    assert "are in the temporary folder" in str(audit(folder.path).examples[0])
    next_command(folder)
    assert waiting_in() == []
    assert views(folder.path, "assignments")["assignments"] == expected


def test_nothing_is_dropped_on_the_word_of_a_copy_from_a_later_release(tmp_path, spacefluid):
    folder = Folder(small_fleet(tmp_path / "out", 12, tick="1d").path)
    before = views(folder.path, "assignments")
    record_reach(folder, "postgres", folder.progress().last_tick)
    note = reach_file(folder, "postgres")
    note.write_text(json.dumps(json.loads(note.read_text()) | {"format_version": 2}))
    done = spacefluid("compact", folder.path, "--keep", "1d", check=False)
    assert done.returncode == 2
    assert f"{note} has format version 2" in done.stderr
    assert views(folder.path, "assignments") == before


def test_a_moving_fleet_is_whole_on_a_day_that_was_cut_at_a_key_frame(tmp_path, spacefluid):
    history = History(tmp_path, store="changes", positions="latest", tick="4h")
    for step in range(24):
        if step % 6 == 0:
            history.fleet(step, {"a": {"x": 0.0, "y": 0.0}, "b": {"x": 1.0, "y": 0.0}}, "a-b")
        history.tick(step, {"a": 1, "b": 2})
    tidy(Folder(tmp_path), keep=timedelta(1))
    asked = ("ticks", "devices_at('2024-03-02 08:00')", "links_at('2024-03-02 08:00')")
    ticks, devices, links = views(tmp_path, *asked).values()
    assert (ticks[0]["tick"], len(devices), len(links)) == (history.time(7), 2, 1)
    spacefluid("report", tmp_path, "--out", tmp_path / "map.html")


def test_a_connection_to_a_changes_store_warns_that_values_are_null(tmp_path, caplog):
    connect(History(tmp_path, store="changes").path).close()
    assert "use estimate in place of value" in caplog.text
