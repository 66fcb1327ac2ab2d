"""device_health on one made-up fleet that has each fault, and each thing that must not be taken for one."""

import math
import random
from datetime import UTC, datetime, timedelta

import pytest
from support.replays import command
from support.service import reading, write_readings

from spacefluid.schemas.errors import InputError
from spacefluid.sql import snapshot

START, HOUR, TICKS, ONSET = datetime(2025, 1, 1, tzinfo=UTC), timedelta(hours=1), 96, 64
SIDE = 16
# By place in the grid: what a device makes of the air's value in a tick. None is no reading.
ODD = {
    (2, 2): ("dead", lambda air, step: air if step < ONSET else None),
    (2, 6): ("never", lambda air, step: None),
    (2, 10): ("frozen", lambda air, step: air if step < ONSET else 21.5),
    (2, 14): ("shifted", lambda air, step: air - 12 * (step >= ONSET)),
    (6, 2): ("creeping", lambda air, step: air + 15 * step / TICKS),
    (6, 6): ("high", lambda air, step: air + 13),
    (6, 10): ("repaired", lambda air, step: air + 15 * (step < 40)),
    (6, 14): ("seldom", lambda air, step: air if step % 12 == 0 else None),
    (10, 2): ("back", lambda air, step: None if 20 < step < 60 else air),
    (10, 6): ("spiky", lambda air, step: air + 80 * (step % 31 == 2)),
    (4, 4): ("flicker", lambda air, step: -143.2 if step % 5 == 2 else air),
    (4, 8): ("jumpy", lambda air, step: air - 40 * (step >= ONSET and step % 3 == 1)),
    (4, 12): ("mended", lambda air, step: 999 if step % 5 == 2 and 30 < step < 60 else air),
    (8, 4): ("barbecue", lambda air, step: air + (0, 0, 0, 0, 0, 15, 40, 15)[step % 8] * (step >= 32)),
    (14, 2): ("twin-a", lambda air, step: air + 12 * (step >= ONSET)),
    (14, 3): ("twin-b", lambda air, step: air + 12 * (step >= ONSET)),
}
PLUME = {(x, y) for x in range(11, 15) for y in range(10, 14)} | {(10, 10)}
HAZE = {(14, 6), (14, 7), (15, 7)}


def name(place):
    return ODD[place][0] if place in ODD else "{}-{}".format(*place)


def replay(folder, value, *flags, scale=1, ticks=TICKS):
    places = [(x, y) for x in range(SIDE) for y in range(SIDE)]
    (folder / "d.csv").write_text("device_id,x,y\n" + "".join(f"{name(at)},{at[0]},{at[1]}\n" for at in places))
    values = ((place, step, value(place, step)) for step in range(ticks) for place in places)
    readings = (reading(name(at), START + step * HOUR, its * scale) for at, step, its in values if its is not None)
    files = write_readings(folder / "r.csv", readings), "--devices", folder / "d.csv"
    command("replay", *files, "--tick", "1h", "--tolerance", 5 * scale, *flags, "--out", folder / "out")
    return folder / "out"


def troubled(place, step):
    air = 20 + 8 * math.sin(step / 4) + random.Random(f"{place}{step}").gauss(0, 1)
    air += 30 * (place in PLUME and step >= ONSET) + 20 * (place in HAZE)
    # The whole fleet is out for a while, just before the end.
    return None if 88 <= step < 95 else ODD[place][1](air, step) if place in ODD else air


def suspects(folder, source="device_health"):
    with snapshot(folder) as database:
        found = database.sql(f"FROM {source}").to_arrow_table().to_pylist()
    assert len(found) == len({row["device_id"] for row in found}) == SIDE * SIDE
    return {row["device_id"]: (row["symptom"], row["since"], row["evidence"]) for row in found if row["symptom"]}


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    return replay(tmp_path_factory.mktemp("health"), troubled, "--unit", "ppm")


def test_each_fault_is_named_dated_and_measured_and_nothing_else_is(history):
    found, onset = suspects(history), START + ONSET * HOUR
    symptom, since, evidence = found.pop("creeping")
    assert (symptom, evidence) == ("drifted", pytest.approx(10, abs=2))
    assert START + 35 * HOUR < since < START + 60 * HOUR
    assert found == {
        "dead": ("silent", onset, troubled((2, 2), ONSET - 1)),
        "never": ("silent", START, None),
        "frozen": ("stuck", onset, pytest.approx(18, abs=2)),
        "shifted": ("drifted", onset, pytest.approx(-12, abs=1.5)),
        "high": ("biased", START, pytest.approx(13, abs=1)),
        "flicker": ("erratic", START + 2 * HOUR, pytest.approx(-171, abs=2)),
        "jumpy": ("erratic", onset, pytest.approx(-42, abs=3)),
        "twin-a": ("drifted", onset, pytest.approx(12, abs=1.5)),
        "twin-b": ("drifted", onset, pytest.approx(12, abs=1.5)),
    }


def test_a_span_is_judged_by_itself(history):
    found = suspects(history, "device_health_between('2025-01-01', '2025-01-02 06:00')")
    symptoms = {device: symptom for device, (symptom, *_) in found.items()}
    assert symptoms == {
        "never": "silent",
        "back": "silent",
        "high": "biased",
        "repaired": "biased",
        "flicker": "erratic",
    }


def test_the_unit_makes_no_difference(history, tmp_path):
    small = suspects(replay(tmp_path, troubled, scale=2**-12))
    assert {device: row[:2] for device, row in small.items()} == {d: row[:2] for d, row in suspects(history).items()}


def test_a_fleet_far_noisier_than_its_tolerance_is_not_flagged_wholesale(tmp_path):
    def noisy(place, step):
        return random.Random(str(place)).gauss(0, 20) + random.Random(f"{place}{step}").gauss(0, 20)

    assert len(suspects(replay(tmp_path, noisy, ticks=24))) <= 3


def test_standing_still_is_a_fault_only_where_the_neighbours_do_not(tmp_path):
    def calm(place, step):
        return 0 if place[0] >= 8 or place == (2, 10) else random.Random(f"{place}{step}").random()

    assert list(suspects(replay(tmp_path, calm, ticks=30))) == ["frozen"]


def test_directions_are_compared_round_the_circle(tmp_path):
    def northerly(place, step):
        return (random.Random(f"{place}{step}").gauss(0, 1) - 20 * (place == (6, 6))) % 360

    found = suspects(replay(tmp_path, northerly, "--period", 360, ticks=16))
    assert found == {"high": ("biased", START, pytest.approx(-20, abs=1.5))}


def test_the_command_says_it_in_words(history, capsys):
    command("health", history)
    said = capsys.readouterr().out.splitlines()
    assert said[0] == "Judged 256 devices on 89 ticks, from 2025-01-01T00:00:00Z to 2025-01-04T23:00:00Z."
    assert said[-1] == "Suspect: 1 biased, 4 drifted, 2 erratic, 2 silent, 1 stuck. The other devices look sound."
    for beginning in (
        "frozen is stuck: it has read 21.5 ppm since 2025-01-03T16:00:00Z, while its neighbours moved by 1",
        "flicker is erratic: since 2025-01-01T02:00:00Z it has leapt away from its neighbours again and again, as far",
        "never is silent: it has had no reading since 2025-01-01T00:00:00Z or before.",
    ):
        assert any(line.startswith(beginning) for line in said)
    assert "ppm lower against its neighbours" in next(line for line in said if line.startswith("shifted"))
    command("health", history, "--since", "2h", "--until", "2025-01-01T06:00+01:00")
    said = capsys.readouterr().out
    assert "on 3 ticks, from 2025-01-01T03:00:00Z" in said
    assert "It takes 12 ticks" in said


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--since", "yesterday"], "--since is yesterday, but it must be a time"),
        (["--until", "7d"], "--until is 7d, but it must be a time"),
        (["--since", "2030-01-01"], "has no ticks in that span"),
    ],
)
def test_a_bad_span_is_refused(history, flags, cause):
    with pytest.raises(InputError, match=cause):
        command("health", history, *flags)


def test_a_changes_store_is_refused_rather_than_called_sound(tmp_path):
    folder = replay(tmp_path, troubled, "--store", "changes", ticks=2)
    with pytest.raises(InputError, match="keeps no readings"):
        command("health", folder)
    with pytest.raises(Exception, match="needs the readings"):
        suspects(folder)
