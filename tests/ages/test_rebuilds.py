"""`replay FOLDER`: what was done to the readings once is not done again, and all that was kept is used."""

import random
import shutil
from datetime import timedelta

import pytest
from support.ages import age, views
from support.history import START
from support.replays import command

from spacefluid.connectors.store.claim import start_afresh
from spacefluid.connectors.store.folder import CLEARING, MOVING, Folder

CHANCE = random.Random(0)
PLACES = {f"d{number}": (CHANCE.randrange(100), CHANCE.randrange(100)) for number in range(8)}


@pytest.fixture
def replay(tmp_path):
    """Every device reports every 20 minutes, for three hours."""
    (tmp_path / "d.csv").write_text("device_id,x,y\n" + "".join(f"{id},{x},{y}\n" for id, (x, y) in PLACES.items()))

    def run(name, flags, value=lambda step, number: (step * 7 + number * 3) % 20, moving=False):
        rows = [
            f"{device},{(START + step * timedelta(minutes=20)).isoformat()},{value(step, number)}"
            + (f",{x + step},{y}" if moving else "")
            for step in range(9)
            for number, (device, (x, y)) in enumerate(PLACES.items())
            if not moving or step >= 3 or number < 3
        ]
        (tmp_path / "r.csv").write_text("\n".join(["device_id,time,value" + ",x,y" * moving, *rows]))
        common = "--devices", tmp_path / "d.csv", "--tick", "1h", "--tolerance", 5, "--out", tmp_path / name
        command("replay", tmp_path / "r.csv", *common, *flags.split())
        return tmp_path / name

    return run


def regions(path):
    return views(path, "assignments")["assignments"]


@pytest.mark.parametrize(
    ("flags", "given"),
    [
        ("--scale 0.1 --missing=-1", {"value": lambda step, number: -10 * (number % 2)}),
        ("--period 360 --aggregate mean --valid=-180:180", {"value": lambda step, number: -10 - step - number}),
        ("--counter --aggregate sum", {"value": lambda step, number: step * step + number}),
        ("--aggregate time-mean", {}),
        ("--positions latest --tiles 2", {"moving": True}),
    ],
)
def test_a_rebuild_with_no_flag_changed_gives_the_same_rows(replay, tmp_path, flags, given):
    command("replay", first := replay("first", flags, **given), "--out", tmp_path / "again")
    assert regions(tmp_path / "again") == regions(first) != []


def test_all_readings_make_a_rebuild_at_a_shorter_tick_exact_until_they_are_rounded(replay, tmp_path):
    first = replay("first", "--all-readings --aggregate mean --tiles 2 --pack-after 0d")
    direct = replay("direct", "--aggregate max --tiles 2 --tick 40m")
    assert len(views(first, "readings")["readings"]) == 72
    command("replay", first, "--aggregate", "max", "--tick", "40m", "--out", tmp_path / "again")
    assert regions(tmp_path / "again") == regions(direct)
    age(first, keep_exact="0d")
    assert [row["rounding"] for row in views(first, "readings")["readings"]] == [2.5] * 24
    assert not list(first.glob("superseded_readings/2*"))


@pytest.mark.parametrize("stage", [CLEARING, MOVING])
def test_a_rebuild_in_place_that_was_killed_during_the_swap_resumes(replay, tmp_path, stage):
    out = replay("out", "")
    expected = regions(out)
    shutil.copytree(out, tmp_path / "new").rename(out / "state" / stage)
    if stage == MOVING:
        start_afresh(Folder(out), sparing=MOVING)
    command("replay", out, "--out", out, "--overwrite")
    assert regions(out) == expected
