"""Devices that fall silent for good: a fleet that moves forgets them, and a fixed one warns of them."""

import json
import random
from datetime import timedelta

import pytest
from support.replays import command
from support.service import START, Service, Topic, history, reading, rows

from spacefluid.sampler.readings.notes import forget_notes
from spacefluid.schemas import InputError
from spacefluid.sql.audit import audit

HOUR = timedelta(hours=1)
RULE = "--tick", "1h", "--tolerance", 5, "--retain", 0
LIVE, LIFE = 20, 10


def churn(ticks):
    """A calm field. Each device is replaced after LIFE ticks by a new id at another place."""
    for tick in ticks:
        for seat in range(LIVE):
            chance = random.Random(name := f"d{seat:02}{(tick + seat) // LIFE:03}")
            yield reading(name, START + tick * HOUR, 20) | {"x": chance.uniform(1, 9), "y": chance.uniform(1, 9)}


def replay(out, readings, *flags):
    lines = (",".join(map(str, row.values())) for row in readings)
    (file := out.with_suffix(".csv")).write_text("\n".join(["device_id,time,value,x,y", *lines]))
    command("replay", file, *RULE, "--out", out, *flags)
    return out


def stays(folder, device):
    """Each of its rows in `devices`, as the tick's number and its x, or None where it left."""
    own = [row for row in rows(folder, "devices") if row["device_id"] == device]
    first = rows(folder, "ticks")[0]["tick"]
    return sorted(((row["from_tick"] - first) // HOUR, None if row["removed"] else row["x"]) for row in own)


def stored_value(folder):
    return json.loads((folder / "spacefluid.json").read_text())["settings"]["forget_after"]


def test_the_dead_do_not_cut_a_churning_fleet_apart(tmp_path):
    def regions_at_the_end(name, span):
        out = replay(tmp_path / name, churn(range(120)), "--positions", "first", "--forget-after", span)
        return sum(tick["regions"] for tick in rows(out, "ticks")[-20:]) / 20

    assert regions_at_the_end("forgetting", "3h") < 2 < 8 < regions_at_the_end("keeping", "never")
    assert not audit(tmp_path / "forgetting").examples


def test_by_default_each_day_restates_only_the_devices_of_the_last_24_ticks(tmp_path):
    out = replay(tmp_path / "out", churn(range(120)), "--positions", "latest")
    listed = [row for row in rows(out, "devices") if row["from_tick"].hour == 0 and not row["removed"]]
    last_day = max(row["from_tick"] for row in listed)
    assert sum(row["from_tick"] == last_day for row in listed) <= LIVE + 24 * LIVE // LIFE
    assert stored_value(out) == "1d"
    assert not audit(out).examples


@pytest.mark.parametrize("flags", [(), ("--offsets", "--store", "changes", "--tiles", 2)])
def test_a_device_leaves_and_returns_at_its_old_place_until_it_sends_a_fix(tmp_path, flags):
    def at(name, tick, x):
        return reading(name, START.replace(minute=0) + tick * HOUR, 20) | {"x": x, "y": x}

    steady = [at(name, tick, x) for tick in range(12) for name, x in (("a", 1), ("b", 2))]
    fitful = [at("c", tick, x) for tick, x in ((0, 3), (2, 4), (8, 0), (9, 5), (10, 6))]
    out = replay(tmp_path / "out", steady + fitful, "--positions", "first", "--forget-after", "3h", *flags)
    assert stays(out, "c") == [(0, 3), (5, None), (8, 3), (9, 5)]
    assert not audit(out).examples


def test_a_stream_forgets_as_a_replay_does_and_a_folder_keeps_its_value(broker, topic, tmp_path):
    readings_topic = Topic(broker.address, topic).create()
    (devices := tmp_path / "devices.csv").write_text("device_id,x,y\nunheard,5,5\n")
    service = Service(readings_topic, devices, tmp_path / "live", *RULE, "--positions", "first")
    for ticks, flags in (range(14), ("--forget-after", "3h")), (range(14, 30), ()):
        readings_topic.send(list(churn(ticks)))
        service.drain(*flags)
    flags = "--devices", devices, "--positions", "first", "--forget-after", "3h"
    tables = "assignments", "samples", "devices", "links"
    assert history(service.out, tables) == history(replay(tmp_path / "replayed", churn(range(30)), *flags), tables)
    assert stored_value(service.out) == "3h"
    assert stays(service.out, "unheard") == [(0, 5), (3, None)]


@pytest.mark.parametrize(("dead", "warned"), [("d2", True), ("d4", False)])
def test_a_fixed_fleet_is_warned_only_of_dead_devices_that_cut_it(tmp_path, capsys, dead, warned):
    names = [f"d{number}" for number in range(5)]
    (devices := tmp_path / "devices.csv").write_text("\n".join(["device_id", *names]))
    (links := tmp_path / "links.csv").write_text("a,b\nd0,d1\nd1,d2\nd2,d3\nd3,d4\n")
    lives = [(name, tick) for tick in range(30) for name in names if name != dead or tick < 2]
    readings = [reading(name, START + tick * HOUR, 20) | {"x": "", "y": ""} for name, tick in lives]
    forget_notes()
    replay(tmp_path / "out", readings, "--devices", devices, "--links", links)
    said = "1 of 5 devices have been silent for 1d or more, and they cut the others into 2 separate parts"
    log = capsys.readouterr().err
    assert (said in log, "--forget-after" in log) == (warned, warned)


@pytest.mark.parametrize(
    ("flags", "cause"), [(("1d",), "needs --positions"), (("0", "--positions", "first"), "longer than 0s")]
)
def test_a_value_that_cannot_work_is_refused(tmp_path, flags, cause):
    with pytest.raises(InputError, match=cause):
        replay(tmp_path / "out", churn([0]), "--forget-after", *flags)
