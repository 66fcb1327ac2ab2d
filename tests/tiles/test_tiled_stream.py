"""`run` with tiles, on a real broker."""

import json

import pytest
from support.kills import trial
from support.service import (
    MINUTE,
    START,
    Service,
    assert_counts_add_up,
    history,
    ids,
    rows,
    waves,
    write_devices,
    write_readings,
)

from spacefluid.sql import connect
from spacefluid.sql.audit import audit

TILE = "spacefluid_tile"


@pytest.mark.parametrize("moving", [False, True], ids=["fixed", "moving-signals"])
def test_kills_on_clusters_of_changing_size_leave_the_rows_of_one_calm_process(readings_topic, tmp_path, moving):
    flags = "--tiles", 5
    assert trial(readings_topic, tmp_path, kills=5, seed=3, flags=flags, processes=(2, 3), moving_signals=moving) == 4


def test_topics_and_tables_are_those_of_a_replay(readings_topic, tmp_path, spacefluid):
    readings, devices = waves(ids(36), range(20), silence=0.2), write_devices(tmp_path / "devices.csv", ids(36))
    readings_topic.send(readings)
    name, flags = readings_topic.name, ("--tiles", 4, "--above", 28)
    topics = "--feed-topic", f"{name}.feed", "--assignments-topic", f"{name}.who", "--alerts-topic", f"{name}.alerts"
    live = Service(readings_topic, devices, tmp_path / "live", *flags, *topics).drain("--processes", 2).out
    given = write_readings(tmp_path / "readings.csv", readings), "--devices", devices, "--tick", "1m", "--tolerance", 5
    spacefluid("replay", *given, *flags, "--out", tmp_path / "replayed")
    tables = "assignments", "samples", "ticks", "episodes", "devices", "links"
    assert history(live, tables) == history(tmp_path / "replayed", tables)
    assert len(set(readings_topic.samples())) == len(rows(live, "samples"))
    assert json.loads(readings_topic.samples(f"{name}.alerts")[0][1])["signal"] == "value"
    assert readings_topic.samples(f"{name}.feed")
    assert readings_topic.samples(f"{name}.who")


@pytest.mark.parametrize("store", ["full", "changes"])
def test_an_edit_moves_adds_and_removes_devices(readings_topic, tmp_path, spacefluid, store):
    devices = write_devices(tmp_path / "devices.csv", ids(24))
    with Service(readings_topic, devices, tmp_path / "out", "--tiles", 4, "--store", store, "--idle", "1h") as service:
        readings_topic.send(waves(ids(24), range(6)))
        service.start("--processes", 2).wait_for(received=144, ticks=4)
        write_devices(devices, ids(25)[1:], moved={"d001": (5.1, 3.1)})
        service.wait(lambda: "holds from tick 2024-03-01T23:36:00Z" in service.log)
        readings_topic.send(waves(ids(25), range(6, 9)))
        service.wait_for(received=219)
        service.stop()
        readings_topic.send(waves(ids(25), range(9, 12)))
        service.drain("--processes", 3)

    change, listed = START + 6 * MINUTE, rows(service.out, "devices")
    before = {row["device_id"]: row[TILE] for row in listed if row["from_tick"] < change}
    edited = {row["device_id"]: row[TILE] for row in listed if row["from_tick"] == change and not row["removed"]}
    assert edited == {"d001": before["d023"], "d024": before["d018"]}
    assert before["d001"] != before["d023"]
    query = "SELECT list(device_id ORDER BY device_id) FROM reconstructed GROUP BY tick ORDER BY tick"
    assert [live for (live,) in connect(service.out).execute(query).fetchall()] == [ids(24)] * 6 + [ids(25)[1:]] * 6
    if store == "full":
        assert_counts_add_up(service.out, 294)
    spacefluid("check", service.out)


@pytest.mark.parametrize("flags", ["", "--offsets --store changes", "--fewest --above 25", "--engine rounds"])
def test_a_tile_loses_all_its_devices_and_gets_them_back(readings_topic, tmp_path, spacefluid, flags):
    service = Service(readings_topic, tmp_path / "devices.csv", tmp_path / "out", "--tiles", 4, *flags.split())
    fleets = ids(24), [name for number, name in enumerate(ids(24)) if number % 6 < 3], ids(24)
    for stage, fleet in enumerate(fleets):
        write_devices(service.devices, fleet)
        readings_topic.send(waves(fleet, range(stage * 4, stage * 4 + 4)))
        service.drain()
    assert [tick["devices"] for tick in rows(service.out, "ticks")] == [24] * 4 + [12] * 4 + [24] * 4
    spacefluid("check", service.out)


def test_an_edit_that_removes_every_live_device_leaves_none_of_them_in_a_changes_store(readings_topic, tmp_path):
    flags = "--tiles", 2, "--store", "changes", "--retain", 1
    service = Service(readings_topic, tmp_path / "devices.csv", tmp_path / "out", *flags)
    for fleet, ticks in (ids(24)[:12], range(2)), (ids(24)[12:], range(3, 5)):
        write_devices(service.devices, fleet)
        readings_topic.send(waves(fleet, ticks))
        service.drain()
    query = "SELECT list(device_id ORDER BY device_id) FROM reconstructed GROUP BY tick ORDER BY tick"
    found = [live for (live,) in connect(service.out).execute(query).fetchall()]
    assert found == [ids(24)[:12]] * 2 + [ids(24)[12:]] * 2
    assert not audit(service.out).examples
