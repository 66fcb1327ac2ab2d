"""--keep where it meets a full disk, or a changes store of moving devices."""

import errno
import shutil
import tempfile
from datetime import timedelta
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from support.ages import small_fleet, views
from support.history import History

from spacefluid.connectors.store.folder import Folder
from spacefluid.connectors.store.upkeep import repair, tidy
from spacefluid.sql import connect
from spacefluid.sql.audit import audit


@pytest.mark.parametrize("next_command", [tidy, repair])
def test_rows_that_a_killed_drop_left_in_the_temporary_folder_come_back(tmp_path, monkeypatch, next_command):
    folder = Folder(small_fleet(tmp_path / "out", 12, tick="1d").path)
    tidy(folder)
    (elsewhere := tmp_path / "tmp").mkdir()
    expected = [row for row in views(folder.path, "assignments")["assignments"] if row["tick"].day > 2]

    def full(path, *arguments, write=pq.ParquetWriter, **keywords):
        if Path(path).is_relative_to(folder.path / "assignments"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, *arguments, **keywords)

    def killed(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tempfile, "tempdir", str(elsewhere))
        patch.setattr(pq, "ParquetWriter", full)
        patch.setattr(shutil, "copyfile", killed)
        tidy(folder, keep=timedelta(9))
    assert "are in the temporary folder" in str(audit(folder.path).examples[0])
    next_command(folder)
    assert not list(elsewhere.iterdir())
    assert views(folder.path, "assignments")["assignments"] == expected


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
