"""The runs that record.py stops, and the state in which each must be caught."""

import json
import math
import pickle
import shutil
import sqlite3
import tempfile
from contextlib import closing

from support.service import MINUTE, START, ids, reading, waves

# The ticks run across midnight.
FIRST = 26
DEVICES = ids(24)


def device_table(device_ids, moved=None):
    places = {name: (int(name[1:]) % 6, int(name[1:]) // 6) for name in device_ids} | (moved or {})
    rows = (f"{name},{48 + y / 150:.5f},{11 + x / 100:.5f},site {x}\n" for name, (x, y) in places.items())
    return "device_id,lat,lon,site\n" + "".join(rows)


def phase(first, end, more=(), device_ids=DEVICES, moved=None):
    """The ticks from `first` to before `end`. The last two stay open."""
    readings = [*waves(device_ids, range(FIRST + first, FIRST + end), silence=0.15), *more]
    messages = [
        (0, item) if isinstance(item, str) else (int(item["device_id"][1:]) % 3, json.dumps(item)) for item in readings
    ]
    return {"devices": device_table(device_ids, moved), "messages": messages, "ticks": end - 2}


def troubles(late_tick, open_tick):
    late, timely = (START + (FIRST + tick) * MINUTE + MINUTE / 2 for tick in (late_tick, open_tick))
    return [
        *(reading(name, late, 33.25) for name in DEVICES[:4]),
        reading("d005", timely, 21.5),
        reading("d999", timely, 20),
        reading("d006", timely, "high"),
        '{"device_id": "d0',
    ]


def durable(out):
    """The state of each of the flow's steps that a start would load. A copy is read, as reading may write."""
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(out / "state/recovery", scratch, dirs_exist_ok=True)
        with closing(sqlite3.connect(f"{scratch}/part-0.sqlite3")) as store:
            rows = store.execute(
                """SELECT step_id, ser_change FROM snaps
                WHERE state_key = 'fleet' AND snap_epoch < (SELECT max(worker_frontier) FROM fronts)
                ORDER BY snap_epoch"""
            ).fetchall()
    return {step.rpartition(".")[2]: state and pickle.loads(state) for step, state in rows}


def staged(out, table):
    return {int(file.parent.name) for file in out.glob(f"state/staging/*/{table}.*")}


def commit_is_unpublished(out, state):
    return state["tables"]["commit"] in staged(out, "assignments")


def commit_is_half_published(out, state):
    return state["tables"]["commit"] in staged(out, "ticks") - staged(out, "assignments")


def ticks_are_in_the_barrier(out, state):
    return bool(state.get("barrier", {}).get("groups")) and any(out.glob("ticks/*/*"))


def replay_is_part_way(out, state):
    return any(out.glob("ticks/*/*")) and 0 < state["tables"]["progress"]["ticks"] < 2100


def edit_is_pending(out, state):
    return len(state["admit"]["schedule"]) > 1


def readings_were_late(out, state):
    return state["tables"]["progress"]["rejected"]["late"] == 4


def ticks_are_open(out, state):
    return state["tables"]["progress"]["open"] > 0


def changes_are_unpublished(out, state):
    return state["tables"]["commit"] in staged(out, "assignment_changes")


def ticks_are_staged(out, state):
    return state["tables"]["commit"] in staged(out, "ticks")


def riding(reading):
    """Every third device circles its place, and each reading says where it was taken."""
    number, turn = int(reading["device_id"][1:]), int(reading["time"][14:16]) / 3
    reach = 2 * (number % 3 == 0)
    x, y = number % 6 + reach * math.cos(turn), number // 6 + reach * math.sin(turn)
    return reading | {"lat": round(48 + y / 150, 5), "lon": round(11 + x / 100, 5)}


def with_wind(reading):
    return reading | {"wind": round(reading["value"] * 9 + 200) % 360}


def with_each(change, phases):
    return [
        each | {"messages": [(home, json.dumps(change(json.loads(text)))) for home, text in each["messages"]]}
        for each in phases
    ]


def joining(phases):
    """The device table lacks half of the fleet."""
    return [each | {"devices": device_table(DEVICES[:12])} for each in with_each(riding, phases)]


STEADY = [phase(0, 5), phase(5, 10), phase(10, 16)]
MOVES = "--assignments-topic {topic}.moves"
FEWER = {"device_ids": ids(26)[2:], "moved": {"d007": (9, 9)}}
EDITED = [phase(0, 5), phase(5, 10, device_ids=ids(26)), phase(10, 11, **FEWER), phase(11, 16, **FEWER)]
SIGNALS = ("value", "wind")
SIGNAL_TABLES = "[signals.value]\nabove = 28\n\n[signals.wind]\nperiod = 360\ntolerance = 30\n"

# Flags, phases, what must hold at the stop, and whether the stop is a kill.
STREAMS = {
    "hold-late": (
        "",
        [phase(0, 5), phase(5, 10, troubles(1, 9)), phase(10, 16, troubles(7, 15))],
        readings_were_late,
        False,
    ),
    "mean-half-published": (f"--aggregate mean --above 28 {MOVES}", STEADY, commit_is_half_published, True),
    "changes-offsets-feed": (
        "--store changes --offsets --feed-topic {topic}.feed",
        STEADY,
        changes_are_unpublished,
        True,
    ),
    "tiles-edited": (f"--tiles 3 --above 28 {MOVES}", EDITED, edit_is_pending, False),
    "tiles-changes": ("--tiles 2 --store changes --samples-on-change", STEADY, ticks_are_staged, True),
    "moving-latest": ("--positions latest --tiles 2 --above 28", joining(STEADY), commit_is_unpublished, True),
    "moving-first": ("--positions first", joining(STEADY), ticks_are_open, False),
    "signals": ("", with_each(with_wind, STEADY), ticks_are_open, False),
    "rounds-barrier": (
        "--engine rounds --key-by-device",
        [phase(0, 5), phase(5, 40), phase(40, 44)],
        ticks_are_in_the_barrier,
        True,
    ),
}

# Flags, readings, and what must hold at the kill. A group of the settled engine has 512 ticks.
LONG = waves(ids(4), range(2100), silence=0.5)
REPLAYS = {
    "replay-hold": ("", LONG, replay_is_part_way),
    "replay-tiles": ("--tiles 2", LONG, replay_is_part_way),
    "replay-moving": ("--positions latest", [riding(reading) for reading in LONG], replay_is_part_way),
}

FLEETS = {
    "airbox": "--tick 1h --tolerance 10 --retain 0",
    "europe": "--tick 1d --tolerance 10 --retain 0",
    "highways": "--tick 5m --tolerance 8 --retain 0",
}
RULES = ("--offsets",)
