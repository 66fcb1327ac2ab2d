import re

import pytest
from support.replays import command

from spacefluid.sql import snapshot


@pytest.mark.slow
def test_no_step_pairs_all_devices_with_each_other(tmp_path):
    """With as many ticks as periods, the planner's estimates tempt it to."""
    command("simulate", "--out", tmp_path, "--devices", 1024, "--ticks", 48)
    inputs = tmp_path / "readings.csv", "--devices", tmp_path / "devices.csv"
    command("replay", *inputs, "--tick", "1h", "--tolerance", 5, "--out", tmp_path / "out")
    with snapshot(tmp_path / "out") as database:
        plan = "".join(text for _, text in database.execute("EXPLAIN ANALYZE FROM device_health").fetchall())
    most = max(int(count.replace(",", "")) for count in re.findall(r"([\d,]+) rows", plan))
    assert 1024 * 48 <= most < 1024 * 48 * 20
