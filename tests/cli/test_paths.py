"""A ~ that no shell has read means the same to every command and function."""

import pytest
from support.service import ids, waves, write_devices, write_readings

from spacefluid.connectors import Follower
from spacefluid.sql import connect
from spacefluid.sql.audit import audit

RULE = "--tick", "1m", "--tolerance", 5


@pytest.fixture
def home(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    write_devices(home / "devices.csv", ids(6))
    write_readings(home / "readings.csv", waves(ids(6), range(4)))
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.chdir(tmp_path)
    return home


def test_a_leading_tilde_is_the_home_folder(spacefluid, home, monkeypatch):
    monkeypatch.setenv("SPACEFLUID_DEVICES", "~/devices.csv")
    spacefluid("replay", "~/readings.csv", *RULE, "--out=~/history")
    spacefluid("compact", "~/history")
    spacefluid("export", "~/history", "--out=~/regions.geojson")
    assert audit("~/history").ticks == 4
    assert {"history", "regions.geojson"} < {path.name for path in home.iterdir()}
    assert list(home.parent.iterdir()) == [home]


def test_a_history_whose_name_begins_with_a_tilde_is_found_where_it_is(spacefluid, home):
    name = "~old"
    spacefluid("replay", home / "readings.csv", "--devices", home / "devices.csv", *RULE, "--out", name)
    assert " in 4 ticks" in spacefluid("check", name).stdout
    with connect(name) as database, Follower.from_folder(name) as follower:
        assert database.sql("SELECT count(*) FROM ticks").fetchall() == [(4,)]
        assert len(list(follower.ticks(wait=False))) == 4


@pytest.mark.parametrize("command", ["check", "health", "sql", "report", "follow", "compact", "export"])
def test_an_unknown_user_s_folder_is_missing_like_any_other(spacefluid, home, command):
    done = spacefluid(command, "~nobody-at-all", check=False)
    assert done.returncode == 2
    assert done.stderr.startswith("error: ~nobody-at-all is not a folder")
