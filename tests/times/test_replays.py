"""Local days, counters and means by time, through the flow, the views, the audit and a rebuild."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.replays import command
from support.service import ids, rows, write_devices

from spacefluid.connectors.store.folder import Folder
from spacefluid.flows.recordings.stored_values import StoredValues
from spacefluid.schemas.errors import InputError
from spacefluid.schemas.settings import ReplaySettings
from spacefluid.schemas.tables import LATE_READINGS
from spacefluid.sql import snapshot

ZONE = "America/Los_Angeles"
LOCAL_DAYS = ["--tick", "1d", "--timezone", ZONE, "--day-zone", ZONE, "--repeated-hour", "order"]
# Of 2 to 4 November 2024, when clocks showed 01:00 twice.
HOURS = [(day, hour) for day in (2, 3, 4) for hour in sorted([*range(24), *[1] * (day == 3)])]


def replay(folder, value, *flags):
    lines = [
        f"{name},2024-11-0{day} {hour:02d}:00,{value(step)}\n"
        for step, (day, hour) in enumerate(HOURS)
        for name in ids(4)
    ]
    (folder / "r.csv").write_text("device_id,time,value\n" + "".join(lines))
    files = folder / "r.csv", "--devices", write_devices(folder / "d.csv", ids(4))
    command("replay", *files, "--tolerance", 5, *flags, "--out", folder / "out")
    command("check", folder / "out")
    return folder / "out"


def values(folder):
    return [row["value"] for row in rows(folder, "assignments") if row["device_id"] == "d000"]


@pytest.fixture(scope="module")
def meters(tmp_path_factory):
    """They use 2 an hour, and restart at noon on the second day."""
    flags = "--counter", "--aggregate", "sum", "--above", 47, "--episode-size", 1, "--tiles", 2
    return replay(
        tmp_path_factory.mktemp("meters"),
        lambda step: 2 * (step - 36 if step > 36 else step + 700),
        *LOCAL_DAYS,
        *flags,
    )


def test_a_day_of_25_hours_is_one_tick_in_the_views(meters):
    assert values(meters) == [46, 50, 48]
    with snapshot(meters) as database:
        days = database.sql("SELECT day::TEXT, mean FROM daily WHERE device_id = 'd000' ORDER BY day").fetchall()
        late_evening = database.sql("SELECT estimate FROM value_at('d000', '2024-11-03 23:59-08')").fetchall()
        lives = database.sql("SELECT DISTINCT hour(started), ticks FROM episode_lifetimes").fetchall()
    assert days == [("2024-11-02", 46), ("2024-11-03", 50), ("2024-11-04", 48)]
    assert late_evening == [(pytest.approx(50, abs=4.9),)]
    assert lives == [(7, 2)]


def test_a_rebuild_takes_no_rises_of_rises(meters, tmp_path):
    with pytest.raises(InputError, match="leave --counter out"):
        command("replay", meters, "--counter", "--out", tmp_path / "wrong")
    command("replay", meters, "--out", tmp_path / "again")
    assert values(tmp_path / "again") == [46, 50, 48]


def test_a_rebuild_keeps_means_by_time(tmp_path):
    out = replay(tmp_path, lambda step: 100 * (step == 48), *LOCAL_DAYS, "--aggregate", "time-mean")
    command("replay", out, "--out", tmp_path / "again")
    assert values(out) == values(tmp_path / "again") == [0, 4, 0]


def test_a_rebuild_can_make_local_days_of_hours_that_end_their_periods(tmp_path, said):
    out = replay(tmp_path, lambda step: 1, "--tick", "1h", "--timezone", ZONE, "--repeated-hour", "order")
    command("replay", out, *LOCAL_DAYS, "--time-marks", "end", "--aggregate", "sum", "--out", tmp_path / "days")
    assert values(tmp_path / "days") == [1, 24, 25, 23]

    # A late correction, and then another.
    first = rows(out, "assignments")[0]["read_at"]
    late = {"device_id": ["d000"] * 2, "time": [first] * 2, "value": [-2.0, -1.0], "grace_needed": [90.0, 30.0]}
    (day := out / "late_readings" / "late").mkdir(parents=True)
    pq.write_table(pa.table(late, schema=LATE_READINGS), day / "late.parquet")
    settings = ReplaySettings(tick="1h", tolerance=5, out=tmp_path, same_time="last")
    with snapshot(out) as database:
        replayed = database.sql(StoredValues(Folder(out), settings).query()).to_arrow_table()
    assert replayed["value"].to_pylist()[-3:] == [1, -1, -2]


@pytest.mark.parametrize("flags", [["--tiles", 2], ["--store", "changes", "--aggregate", "time-mean"]])
def test_ticks_with_only_first_totals_or_retained_values_pass_the_audit(tmp_path, flags):
    def total(step):
        return "" if 20 < step < 30 else step * step

    out = replay(tmp_path, total, "--tick", "1h", "--day-zone", "Asia/Kolkata", "--counter", *flags)
    ticks = rows(out, "ticks")
    assert {row["tick"].minute for row in ticks} == {30}
    assert min(row["devices"] for row in ticks) == 4
