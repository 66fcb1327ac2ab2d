"""A flow with tiles against one without, whose links are cut at the tiles' edges by --barrier."""

import csv
import random
from functools import partial

import pytest
from support.replays import command
from support.service import (
    HISTORY,
    MINUTE,
    START,
    assert_counts_add_up,
    crash,
    history,
    ids,
    progress,
    reading,
    rows,
    waves,
    write_devices,
    write_readings,
)

from spacefluid.schemas.errors import SpacefluidError
from spacefluid.sql import connect

TILE = "spacefluid_tile"
DEVICES = ids(60)


def troubled(ticks=40):
    """With repeats, strangers, a part of the fleet that goes dark, and a gap in all of it."""
    readings = waves(DEVICES, [tick for tick in range(ticks) if not 20 <= tick < 27], silence=0.1)
    dark = (START + 8 * MINUTE).isoformat(), (START + 16 * MINUTE).isoformat()
    readings = [each for each in readings if not (each["device_id"] < "d030" and dark[0] < each["time"] < dark[1])]
    readings += [reading("d001", START + 3 * MINUTE, 99), reading("stranger", START, 1)]
    random.Random(0).shuffle(readings)
    return readings


@pytest.fixture
def replay(tmp_path):
    write_readings(tmp_path / "readings.csv", troubled())
    write_devices(tmp_path / "devices.csv", DEVICES)

    def run(name, *flags, devices="devices.csv", program=command):
        given = ["--tick", "1m", "--tolerance", 5, *(["--devices", tmp_path / devices] if devices else [])]
        program("replay", tmp_path / "readings.csv", *given, "--out", tmp_path / name, *flags)
        return tmp_path / name

    return run


def with_barrier(replay, tiled, *flags):
    devices = rows(tiled, "devices")
    with (tiled.parent / "sides.csv").open("w") as file:
        sides = [(row["device_id"], row["x"], row["y"], row[TILE]) for row in devices]
        csv.writer(file).writerows([("device_id", "x", "y", "side"), *sides])
    return replay("barrier", "--barrier", "side", *flags, devices="sides.csv")


@pytest.mark.parametrize(
    "flags", ["", "--no-hold --retain 0", "--fewest", "--aggregate mean --retain 3", "--engine rounds"]
)
def test_tiles_write_what_a_barrier_at_their_edges_would(replay, flags):
    tiled = replay("tiled", "--tiles", 5, *flags.split())
    tables = "assignments", "samples", "rejects", "ticks"
    expected = history(whole := with_barrier(replay, tiled, *flags.split()), tables)
    assert all(expected.values())
    assert history(tiled, tables) == expected
    for count in "used", "superseded", "assignments", "samples", "max_error", "open":
        assert progress(tiled)[count] == progress(whole)[count]
    for count in "readings", "updates", "deadband":
        assert progress(tiled)["savings"][count] == progress(whole)["savings"][count]
    assert_counts_add_up(tiled, len(troubled()))
    command("check", tiled)


def test_offsets_keep_the_promise_within_each_tile(replay):
    """Each tile learns its own forecast, so a barrier would give other offsets."""
    tiled = replay("tiled", "--tiles", 5, "--offsets")
    tiles = {row["device_id"]: row[TILE] for row in rows(tiled, "devices")}
    assert {tiles[row["device_id"]] == tiles[row["leader_id"]] for row in rows(tiled, "assignments")} == {True}
    command("check", tiled)


def test_the_changes_store_rebuilds_the_same_estimates(replay, monkeypatch):
    monkeypatch.setattr("spacefluid.flows.fleets.shards._TICKS_PER_FRAME", 7)
    query = "SELECT tick, device_id, estimate, region_id FROM reconstructed WHERE tick >= $1 ORDER BY ALL"
    full, changes = replay("full", "--tiles", 4), replay("changes", "--tiles", 4, "--store", "changes")
    assert sum(tick["key_frame"] for tick in rows(changes, "ticks")) > 3
    for since in START, START + 12 * MINUTE, START + 30 * MINUTE:
        found, expected = (connect(each).sql(query, params=[since]).to_arrow_table() for each in (changes, full))
        assert len(expected)
        assert found == expected
    command("check", changes)


def test_episodes_and_links_cross_the_edges(replay):
    limits = "--above", 28, "--below", 10
    tiled, whole = replay("tiled", "--tiles", 6, *limits), replay("whole", *limits)
    assert history(tiled, ["episodes", "links"]) == history(whole, ["episodes", "links"])
    tiles = {row["device_id"]: row[TILE] for row in rows(tiled, "devices")}
    assert max(len({tiles[member] for member in row["members"]}) for row in rows(tiled, "episodes")) > 2


def test_rows_do_not_depend_on_processes_or_workers(replay, spacefluid):
    flags, tables = ("--tiles", 7, "--above", 28), (*HISTORY, "episodes")
    expected = history(replay("one", *flags), tables)
    assert history(replay("threads", *flags, "--workers", 3), tables) == expected
    assert history(replay("both", *flags, "--processes", 3, "--workers", 2, program=spacefluid), tables) == expected


def test_history_is_replayed_with_other_tiles_or_none(replay, tmp_path):
    tiled = replay("tiled", "--tiles", 5, "--retain", 0)
    for count in 1, 3:
        flags = "--tiles", count, "--retain", 0
        command("replay", tiled, "--tick", "1m", "--tolerance", 5, "--out", tmp_path / f"again-{count}", *flags)
        tables = "assignments", "samples", "devices", "links"
        assert history(tmp_path / f"again-{count}", tables) == history(replay(f"fresh-{count}", *flags), tables)


def test_a_fleet_with_links_and_no_coordinates(replay, tmp_path):
    (tmp_path / "bare.csv").write_text("\n".join(["device_id", *DEVICES]))
    (tmp_path / "links.csv").write_text("\n".join(["a,b", *map("{},{}".format, DEVICES, DEVICES[1:])]))
    tiled = replay("tiled", "--tiles", 3, "--links", tmp_path / "links.csv", devices="bare.csv")
    tiles = [row[TILE] for row in rows(tiled, "devices")]
    assert [len(set(tiles[start : start + 20])) for start in (0, 20, 40)] == [1, 1, 1]
    assert len(set(tiles)) == 3
    command("check", tiled)


@pytest.mark.parametrize("engine", ["settled", "rounds"])
def test_a_moving_device_is_in_the_tile_of_its_place(replay, tmp_path, engine):
    lines = ["device_id,time,value,x,y"]
    for tick in range(12):
        places = {name: (1 + number, 1) for number, name in enumerate(ids(8))} | {"d000": (0.5 + tick, 1.5)}
        lines += [f"{name},{START + tick * MINUTE},1,{x},{y}" for name, (x, y) in places.items()]
    (tmp_path / "readings.csv").write_text("\n".join(lines))
    tiled = replay("tiled", "--tiles", 2, "--positions", "latest", "--engine", engine, "--above", 0, devices=None)
    assert [row[TILE] for row in rows(tiled, "devices") if row["device_id"] == "d000"] == [0] * 5 + [1] * 7
    assert [tick["regions"] for tick in rows(tiled, "ticks")] == [2] * 12
    assert [len(row["members"]) for row in rows(tiled, "episodes")] == [8] * 12
    command("check", tiled)


def test_the_number_of_tiles_is_a_part_of_the_history(replay):
    replay("out", "--tiles", 2)
    with pytest.raises(SpacefluidError, match="made with --tiles 2, not 3"):
        replay("out", "--tiles", 3)
    with pytest.raises(SpacefluidError, match="--tiles is 61, but the fleet has only 60 devices"):
        replay("other", "--tiles", 61)


@pytest.mark.parametrize(
    ("function", "call"),
    [
        ("spacefluid.connectors.spool:SpoolWriter.seal", 1),
        ("spacefluid.connectors.store.commits:Commits.adopt", 3),
        ("spacefluid.connectors.store.commits:Commits._publish", 7),
    ],
)
def test_a_killed_replay_resumes_on_another_number_of_processes(replay, spacefluid, tmp_path, function, call):
    # Ticks enough for several groups.
    write_readings(tmp_path / "readings.csv", waves(DEVICES[::5], range(1600)))
    flags = "--tiles", 3, "--retain", 0, "--snapshot-interval", "20ms"
    replay("killed", *flags, "--processes", 2, program=partial(crash, function, call))
    assert history(replay("killed", *flags, "--processes", 3, program=spacefluid)) == history(replay("calm", *flags))
