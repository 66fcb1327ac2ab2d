"""Every view gives the same rows before and after packing, whatever made the history."""

import random
from datetime import timedelta

import pytest
from support.ages import age, assert_same, views
from support.history import START
from support.replays import command

from spacefluid.sql import snapshot
from spacefluid.sql.audit import audit
from spacefluid.sql.script import read_script

ARGUMENTS = {"(time)": "('2024-03-01 20:00')", "(device, time)": "('d3', '2024-03-01 20:00')"}
ARGUMENTS["(first, last)"] = "('2024-03-01 04:00', NULL)"
KINDS = {
    "hold": "--above 30 --aggregate mean --relative 10% --day-zone Asia/Kolkata",
    "offsets": "--offsets --tiles 2",
    "fewest": "--fewest --period 36",
    "paper": "--metric diff --strength value --engine rounds",
    "moving": "--positions latest --tiles 2 --all-readings",
}


def replayed(path, flags):
    chance, moves = random.Random(0), "--positions" in flags
    (path / "d.csv").write_text("device_id,x,y\n" + "".join(f"d{n},{n % 4},{n // 4}\n" for n in range(16)))
    rows = [
        f"d{n},{(START + timedelta(minutes=40 * step + chance.randrange(30))).isoformat()},"
        f"{20 + n % 4 * 3 + step % 11 + 25 * (n == 5) + chance.random():.2f}"
        + f",{n % 4 + chance.random():.3f},{n // 4}"
        * moves
        for step in range(80)
        for n in range(16)
        if chance.random() < 0.7
    ]
    (path / "r.csv").write_text("\n".join(["device_id,time,value" + ",x,y" * moves, *rows]))
    common = "--devices", path / "d.csv", "--tick", "1h", "--tolerance", 5, "--retain", 1, "--out", path / "out"
    command("replay", path / "r.csv", *common, *flags.split())
    return path / "out"


@pytest.mark.parametrize("kind", KINDS)
def test_packing_changes_no_view_and_every_age_passes_the_audit(tmp_path, kind):
    out = replayed(tmp_path, KINDS[kind])
    with snapshot(out) as database:
        listed = [
            name.partition("(")
            for name, kind, _ in database.execute(read_script("contents")).fetchall()
            if kind != "macro"
        ]
    before = views(out, *(name + ARGUMENTS.get(bracket + rest, "") for name, bracket, rest in listed))
    assert len(before) > 20
    assert age(out, pack_after="1d").aged["packed"] >= 18
    assert_same(views(out, *before), before)
    age(out, keep_exact="0d", keep_regions="1d")
    assert audit(out).examples == []
    assert_same(views(out, "daily"), {"daily": before["daily"]})
