"""Devices that move or join, against fixed fleets that are made for each tick by plain loops."""

import json
import random
from collections import defaultdict
from datetime import timedelta

import pytest
from support.replays import command
from support.service import MINUTE, START, Service, Topic, crash, history, ids, progress, reading, rows, write_devices

from spacefluid.connectors.store.folder import Folder
from spacefluid.connectors.store.upkeep import tidy
from spacefluid.sampler import sample
from spacefluid.schemas import InputError

RULE = ["--tick", "1m", "--tolerance", 5, "--neighbours", 3]
TABLES = ("assignments", "samples", "devices", "links")


def rides(ticks, seed=0, step=MINUTE, count=20):
    """Devices join one after another, wander, fall silent, report twice in a tick and lose their fix."""
    chance, places, readings = random.Random(seed), {}, []
    for tick in range(ticks):
        for name in ids(min(count, 6 + 2 * tick)):
            for second in (5, 40)[: chance.choice([0, 1, 1, 1, 2])]:
                known, (x, y) = name in places, places.get(name) or (chance.uniform(1, 9), chance.uniform(1, 9))
                places[name] = x, y = round(x + chance.uniform(-1, 1), 3), round(y + chance.uniform(-1, 1), 3)
                fix = {"x": 0, "y": 0} if known and chance.random() < 0.15 else {"x": x, "y": y}
                when = START + tick * step + timedelta(seconds=second)
                readings.append(reading(name, when, round(3 * x + chance.uniform(0, 4), 1)) | fix)
    return readings


@pytest.fixture
def arguments(tmp_path):
    def arguments(readings, name, *flags):
        (file := tmp_path / f"{name}.csv").write_text(
            "device_id,time,value,x,y\n" + "".join(",".join(map(str, row.values())) + "\n" for row in readings)
        )
        return ["replay", file, *RULE, "--out", tmp_path / name, *flags]

    return arguments


@pytest.fixture
def replay(tmp_path, arguments):
    def replay(readings, name, *flags):
        command(*arguments(readings, name, *flags))
        return tmp_path / name

    return replay


def in_force(folder, table, tick):
    latest = {}
    for row in sorted(rows(folder, table), key=lambda row: row["from_tick"]):
        if row["from_tick"] <= tick:
            latest[row.get("device_id") or (row["a"], row["b"])] = row
    return {key: row for key, row in latest.items() if not row["removed"]}


def nearest_links(places):
    def others(name):
        squares = {
            other: sum((p - q) ** 2 for p, q in zip(places[name], at, strict=True)) for other, at in places.items()
        }
        return sorted(set(places) - {name}, key=lambda other: (squares[other], other))[:3]

    return {tuple(sorted((name, other))) for name in places for other in others(name)}


@pytest.mark.parametrize("positions", ["first", "latest"])
@pytest.mark.parametrize("seed", range(3))
def test_each_tick_is_that_of_a_fixed_fleet_at_the_last_known_places(replay, positions, seed):
    readings = rides(12, seed)
    out = replay(random.Random(seed).sample(readings, len(readings)), "out", "--positions", positions, "--no-hold")
    members, places = defaultdict(dict), {}
    for row in rows(out, "assignments"):
        members[row["tick"]][row["device_id"]] = row
    assert len(members) == 12
    for tick, live in members.items():
        for row in readings:
            if (
                row["time"][:16] == tick.isoformat()[:16]
                and row["x"]
                and (positions == "latest" or row["device_id"] not in places)
            ):
                places[row["device_id"]] = row["x"], row["y"]
        assert {name: (row["x"], row["y"]) for name, row in in_force(out, "devices", tick).items()} == places
        links = nearest_links({name: places[name] for name in (live if positions == "latest" else places)})
        assert set(in_force(out, "links", tick)) == links
        values = {"device_id": list(live), "time": [tick] * len(live), "value": [r["value"] for r in live.values()]}
        ends = dict(zip("ab", map(list, zip(*links, strict=True)), strict=True))
        expected = sample(values, {"device_id": list(places)}, links=ends, tick="1m", tolerance=5, hold=False)[0]
        leaders = dict(zip(expected["device_id"].to_pylist(), expected["leader_id"].to_pylist(), strict=True))
        assert {name: row["leader_id"] for name, row in live.items()} == leaders


@pytest.mark.parametrize("positions", ["first", "latest"])
def test_rounds_write_what_settled_writes(replay, positions):
    flags = "--positions", positions, "--no-hold", "--metric", "mix"
    settled, rounds = (replay(rides(8), name, *flags, "--engine", name) for name in ("settled", "rounds"))
    keyed = replay(rides(8), "keyed", *flags, "--engine", "rounds", "--key-by-device")
    assert history(settled, TABLES) == history(rounds, TABLES) == history(keyed, TABLES)


@pytest.mark.parametrize("flags", ["--hold", "--fewest", "--offsets --store changes", "--connect --above 20"])
@pytest.mark.parametrize("positions", ["first", "latest"])
def test_the_promise_holds(replay, positions, flags):
    command("check", replay(rides(40), "out", "--positions", positions, *flags.split()))


def test_held_regions_outlast_moves(replay):
    lives = defaultdict(int)
    for row in rows(replay(rides(40), "out", "--positions", "latest"), "samples"):
        lives[row["region_id"]] += 1
    assert max(lives.values()) >= 10


@pytest.mark.parametrize(("positions", "places"), [("first", [(1, 0)]), ("latest", [(1, 0), (4, 4)])])
def test_the_device_table_gives_starting_places(replay, tmp_path, positions, places):
    readings = [
        reading("d001", START, 1) | {"x": "", "y": ""},
        reading("d001", START + MINUTE, 1) | {"x": 4, "y": 4},
        reading("lost", START, 1) | {"x": 0, "y": 0},
        reading("lost", START + MINUTE, 1) | {"x": 2, "y": 2},
    ]
    out = replay(readings, "out", "--positions", positions, "--devices", write_devices(tmp_path / "d.csv", ids(3)))
    assert [(row["x"], row["y"]) for row in rows(out, "devices") if row["device_id"] == "d001"] == places
    assert [(row["reason"], row["detail"]) for row in rows(out, "rejects")] == [
        ("unknown_device", "lost is not in the device table, and has sent no position")
    ]
    assert [row["device_id"] for row in rows(out, "assignments")] == ["d001", "d001", "lost"]


def test_a_flood_of_ids_stops_at_the_limit(replay):
    flood = [reading(f"x{number}", START, 1) | {"x": number + 1, "y": 1} for number in range(50)]
    out = replay(flood, "out", "--positions", "first", "--max-new-devices", 10)
    assert (len(rows(out, "devices")), progress(out)["rejected"]) == (10, {"too_large": 40})


@pytest.mark.parametrize(("flags", "words"), [("--links x.csv", "link table"), ("--strength mains", "would lack")])
def test_combinations_without_meaning_say_why(replay, flags, words):
    with pytest.raises(InputError, match=words):
        replay(rides(1), "out", "--positions", "latest", *flags.split())


@pytest.mark.parametrize("positions", ["first", "latest"])
def test_a_moving_history_is_rebuilt(replay, tmp_path, positions):
    command("replay", replay(rides(20), "old", "--positions", positions), "--tolerance", 2, "--out", tmp_path / "new")
    direct = replay(rides(20), "direct", "--positions", positions, "--tolerance", 2)
    assert history(tmp_path / "new", TABLES) == history(direct, TABLES)


def test_keep_drops_old_places_and_leaves_a_whole_fleet(replay):
    out = replay(rides(60, step=timedelta(hours=8)), "out", "--positions", "latest", "--tick", "8h")
    last, before = rows(out, "ticks")[-1]["tick"], len(rows(out, "links"))
    tidy(Folder(out), keep=timedelta(days=4))
    assert min(row["from_tick"] for row in rows(out, "devices")) >= last - timedelta(days=5)
    assert len(rows(out, "links")) < before / 3
    command("check", out)


@pytest.mark.slow
def test_a_killed_replay_ends_with_the_same_rows(replay, arguments):
    readings, flags = rides(1200, count=8), ("--positions", "latest", "--snapshot-interval", "1ms")
    crash("spacefluid.connectors.store.commits:Commits._publish", 2, *arguments(readings, "killed", *flags))
    assert history(replay(readings, "killed", *flags), TABLES) == history(replay(readings, "calm", *flags), TABLES)


@pytest.mark.parametrize(("positions", "processes"), [("first", 1), ("latest", 2)])
def test_a_stream_with_no_device_table_gives_a_replay_s_rows(replay, broker, topic, tmp_path, positions, processes):
    readings, flags = rides(16), ["--positions", positions, "--processes", processes]
    with Service(Topic(broker.address, topic).create(), None, tmp_path / "live", *RULE, *flags) as service:
        # The first stop falls while devices are still joining, and leaves ticks open.
        service.topic.send(readings[:50])
        service.drain("--keep-open")
        service.topic.send(readings[50:])
        service.drain()
    assert history(service.out, TABLES) == history(replay(readings, "file", "--positions", positions), TABLES)
    last = rows(service.out, "samples")[-1]
    sent = {key.decode(): json.loads(value) for key, value in service.topic.samples()}[last["region_id"]]
    leader = in_force(service.out, "devices", last["tick"])[last["leader_id"]]
    assert (sent["x"], sent["y"]) == (leader["x"], leader["y"])
