"""Episodes through the whole flow, in the table and in its views."""

import math
from collections import defaultdict
from datetime import timedelta

import pytest
from support.episodes import plain_episodes, told
from support.replays import command
from support.service import START, crash, ids, progress, reading, rows, waves, write_devices, write_readings

from spacefluid.connectors.store.folder import Folder
from spacefluid.connectors.store.upkeep import tidy
from spacefluid.lab.plumes import AirQuality
from spacefluid.schemas.errors import InputError
from spacefluid.sql import snapshot

LIMITS = "--above", 28, "--below", 12


def ask(folder, query):
    with snapshot(folder) as database:
        return database.sql(query).to_arrow_table().to_pylist()


def plainly(folder, **rule):
    values, links = defaultdict(dict), [(link["a"], link["b"]) for link in rows(folder, "links")]
    for row in ask(folder, "SELECT tick, list(device_id) AS ids, list(value) AS values FROM assignments GROUP BY tick"):
        values[row["tick"]] = dict(zip(row["ids"], row["values"], strict=True))
    return [
        tick for tick in plain_episodes([(tick, values[tick], links) for tick in sorted(values)], **rule) if tick[1]
    ]


def inputs(folder, readings, tick="1m"):
    files = write_readings(folder / "r.csv", readings), "--devices", write_devices(folder / "d.csv", ids(18))
    return [*files, "--tick", tick, "--tolerance", 5]


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("episodes")
    flags = inputs(folder, waves(ids(18), range(60), silence=0.2))
    command("replay", *flags, *LIMITS, "--out", folder / "out")
    return folder / "out", flags


def test_the_table_follows_the_rule(replayed):
    assert told(rows(replayed[0], "episodes")) == plainly(replayed[0], above=28, below=12, margin=5)
    assert progress(replayed[0])["episodes"]["begun"] >= 3


@pytest.mark.parametrize("other", [["--engine", "rounds"], ["--store", "changes", "--offsets"], ["--workers", 2]])
def test_episodes_do_not_depend_on_how_regions_are_made_or_stored(replayed, tmp_path, other):
    command("replay", *replayed[1], *LIMITS, *other, "--out", tmp_path)
    assert ask(tmp_path, "FROM episodes ORDER BY ALL") == rows(replayed[0], "episodes")


def test_a_history_without_a_limit_has_no_table_and_can_be_given_one(replayed, tmp_path):
    command("replay", *replayed[1], "--out", tmp_path / "plain")
    assert not (tmp_path / "plain" / "episodes").exists()
    assert ask(tmp_path / "plain", "FROM episode_lifetimes") == []
    with pytest.raises(InputError, match="made with --above unset, not 28; give --overwrite"):
        command("replay", *replayed[1], *LIMITS, "--out", tmp_path / "plain")
    command("replay", tmp_path / "plain", *LIMITS, "--out", tmp_path / "again")
    assert rows(tmp_path / "again", "episodes") == rows(replayed[0], "episodes")


def test_the_size_and_the_margin_are_settings(replayed, tmp_path):
    command("replay", *replayed[1], "--above", 28, "--episode-size", 1, "--episode-margin", 0, "--out", tmp_path)
    assert told(rows(tmp_path, "episodes")) == plainly(tmp_path, above=28, margin=0, least=1)


def test_a_limit_that_nothing_reaches_leaves_a_table_that_opens(replayed, tmp_path):
    command("replay", *replayed[1], "--below", -5, "--out", tmp_path)
    assert list(tmp_path.glob("episodes/*/*.parquet"))
    assert rows(tmp_path, "episodes") == []


@pytest.mark.parametrize(("flag", "cause"), [("--below", "must be less than --above"), ("--period", "on a circle")])
def test_limits_that_mean_nothing_are_refused(replayed, tmp_path, flag, cause):
    with pytest.raises(InputError, match=cause):
        command("replay", *replayed[1], "--above", 5, flag, 360, "--out", tmp_path)


def test_devices_that_move_are_followed_by_each_tick_s_links_and_places(tmp_path):
    """Three hot devices drive east together, and in the last tick a fourth has come near enough to be linked."""
    tracks = {"a": (1, 2, 3), "b": (2, 3, 4), "c": (3, 4, 5), "d": (100, 100, 8), "e": (101,) * 3, "f": (102,) * 3}
    lines = [
        f"{name},2025-01-01T00:0{minute}:00Z,{60 if name <= 'd' else 0},{x},1\n"
        for name, track in tracks.items()
        for minute, x in enumerate(track)
    ]
    (readings := tmp_path / "r.csv").write_text("device_id,time,value,x,y\n" + "".join(lines))
    flags = "--positions", "latest", "--neighbours", 2, "--tick", "1m", "--tolerance", 5, "--above", 50
    command("replay", readings, *flags, "--out", tmp_path / "out")
    found = [("".join(row["members"]), row["centre_x"]) for row in rows(tmp_path / "out", "episodes")]
    assert found == [("abc", 2), ("abc", 3), ("abcd", 5)]


def test_lifetimes_outlast_the_dropping_of_their_first_days(tmp_path):
    # By the column of the grid, which is x. The second episode begins on day 2, and joins the first on day 20.
    days = [[60, 0, 0, 0, 0, 0]] * 2 + [[60, 0, 0, 0, 0, 90]] * 18 + [[60, 60, 70, 60, 60, 60]] * 2
    readings = [
        reading(name, START + timedelta(day), columns[number % 6])
        for day, columns in enumerate(days)
        for number, name in enumerate(ids(18))
    ]
    command("replay", *inputs(tmp_path, readings, "1d"), "--above", 50, "--out", out := tmp_path / "out")
    first, second = ask(out, "FROM episode_lifetimes")
    day = [first["started"] + timedelta(number) for number in range(22)]
    fields = "ended", "ticks", "max_size", "peak", "peak_tick", "peak_device_id", "merged_into"
    assert tuple(map(first.get, fields)) == (None, 22, 18, 70, day[20], "d002", None)
    assert tuple(map(second.get, fields)) == (day[20], 18, 3, 90, day[2], "d005", first["episode_id"])
    assert [(point["tick"], point["x"]) for point in first["path"]] == list(zip(day, [0] * 20 + [2.5] * 2, strict=True))
    assert tidy(Folder(out), keep=timedelta(days=5)).days_dropped
    kept, _ = ask(out, "FROM episode_lifetimes")
    assert (kept["started"], kept["ticks"], kept["path"]) == (day[0], 22, first["path"][-6:])


@pytest.mark.slow
def test_a_killed_replay_ends_with_the_same_episodes(tmp_path):
    flags = [*inputs(tmp_path, waves(ids(18), range(1600), silence=0.1)), *LIMITS, "--snapshot-interval", "1ms"]
    command("replay", *flags, "--out", tmp_path / "calm")
    crash("spacefluid.connectors.store.commits:Commits._publish", 2, "replay", *flags, "--out", tmp_path / "killed")
    command("replay", *flags, "--out", tmp_path / "killed")
    assert rows(tmp_path / "killed", "episodes") == rows(tmp_path / "calm", "episodes") != []
    assert progress(tmp_path / "killed") == progress(tmp_path / "calm")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fleet", "tick", "limit", "alarms", "episodes"), [("airbox", "1h", 70, 7067, 245), ("europe", "1d", 50, 1314, 85)]
)
def test_real_fleets(shared, tmp_path, fleet, tick, limit, alarms, episodes):
    files = shared / "fleets" / fleet / "readings.csv.gz", "--devices", shared / "fleets" / fleet / "devices.csv"
    command("replay", *files, "--tick", tick, "--tolerance", 10, "--retain", 0, "--above", limit, "--out", tmp_path)
    assert told(rows(tmp_path, "episodes")) == plainly(tmp_path, above=limit, margin=10)
    assert progress(tmp_path)["episodes"]["alarms"] == alarms
    assert len(ask(tmp_path, "FROM episode_lifetimes")) == episodes


@pytest.mark.slow
def test_in_the_demo_each_plume_is_one_episode_and_only_the_broken_sensors_are_suspect(spacefluid, tmp_path):
    spacefluid("demo", "--out", tmp_path)
    air, plumes = AirQuality(1500, 5), defaultdict(set)
    names = air.devices["device_id"].to_pylist()
    for row in (found := rows(tmp_path, "episodes")):
        step, peak = (row["tick"] - found[0]["tick"]) // timedelta(minutes=15), names.index(row["peak_device_id"])
        source = max(range(3), key=lambda source: air._plume(source, step)[peak])
        plumes[source, (step + 7 + 12 * source) // 36].add(row["episode_id"])
    lives = ask(tmp_path, "FROM episode_lifetimes")
    assert sorted(map(list, plumes.values())) == sorted([life["episode_id"]] for life in lives)
    whole = [life["path"] for life in lives if life["ended"] and life["started"] > found[0]["tick"]]
    assert len(whole) >= 5
    assert all(math.dist(*((end["lat"], end["lon"]) for end in (path[0], path[-1]))) > 0.15 for path in whole)
    suspects = ask(tmp_path, "SELECT device_id, symptom FROM device_health WHERE symptom NOTNULL")
    stuck, erratic = (names[row] for row in air.failing)
    assert {row["device_id"]: row["symptom"] for row in suspects} == {stuck: "stuck", erratic: "biased"}
