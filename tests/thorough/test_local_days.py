"""Daily means in a zone equal pandas', from a file and from a stream that is killed and resumed."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from support.service import Service, Topic, ids, progress, rows, write_devices

from spacefluid.sql import snapshot

DAILY = ["--tick", "1d", "--tolerance", "10", "--aggregate", "mean", "--retain", "0"]


def assert_means_are_those_of_pandas(folder, readings, zone):
    days = readings["instant"].dt.tz_convert(zone).dt.normalize().dt.tz_convert("UTC")
    wanted = readings.groupby([days, "device_id"])["value"].mean().to_dict()
    found = rows(folder, "assignments")
    assert len(found) == len(wanted)
    assert {(row["tick"], row["device_id"]): row["value"] for row in found} == pytest.approx(wanted, rel=1e-12)


def on_a_file_and_a_stream(spacefluid, feed, folder, readings, devices, zone, cuts, *flags):
    """The stream is killed once it has stored all that came before each of the `cuts`."""
    written, flags = readings[["device_id", "time", "value"]], [*DAILY, "--day-zone", zone, *flags]
    written.to_csv(folder / "readings.csv", index=False)
    spacefluid("replay", folder / "readings.csv", "--devices", devices, *flags, "--out", folder / "file")
    assert_means_are_those_of_pandas(folder / "file", readings, zone)

    with Service(feed, devices, folder / "stream", *flags, "--idle", "1h") as service:
        for low, high in pairwise([0, *cuts, len(written)]):
            part = written[low:high].to_dict("records")
            feed.send([json.dumps(part[at : at + 500]).encode() for at in range(0, len(part), 500)])
            if high < len(written):
                service.start().wait(lambda high=high: progress(service.out)["received"] == high, seconds=300)
                service.kill()
        service.drain()
    assert_means_are_those_of_pandas(service.out, readings, zone)
    spacefluid("check", service.out)
    sent = {json.loads(value)["tick"] for _, value in feed.samples() if value}
    assert set(map(pd.Timestamp, sent)) == {row["tick"] for row in rows(service.out, "ticks")}


@pytest.fixture
def feed(broker, topic):
    return Topic(broker.address, topic, partitions=1).create()


def test_airbox_in_taipei(spacefluid, shared, feed, tmp_path):
    fleet = shared / "fleets" / "airbox"
    readings = pd.read_csv(fleet / "readings.csv.gz", dtype={"device_id": str}).sort_values("time", kind="stable")
    readings["instant"] = pd.to_datetime(readings["time"], utc=True)
    on_a_file_and_a_stream(spacefluid, feed, tmp_path, readings, fleet / "devices.csv", "Asia/Taipei", [150_001])


def test_local_stamps_across_both_clock_changes(spacefluid, feed, tmp_path):
    zone, names = "America/Los_Angeles", ["d000", "d001", "d002", "d003"]
    instants = pd.date_range("2024-03-08", "2024-11-06", freq="30min", tz="UTC")
    readings = pd.MultiIndex.from_product([instants, names], names=["instant", "device_id"]).to_frame(index=False)
    readings["time"] = readings["instant"].dt.tz_convert(zone).dt.tz_localize(None).astype(str)
    readings["value"] = np.random.default_rng(1).uniform(0, 60, len(readings)).round(1)
    # In the short day, and between the two passes of the repeated hour.
    cuts = [readings["instant"].searchsorted(pd.Timestamp(time)) for time in ("2024-03-10 11:00Z", "2024-11-03 09:00Z")]
    flags = "--timezone", zone, "--repeated-hour", "order"
    devices = write_devices(tmp_path / "devices.csv", names)
    on_a_file_and_a_stream(spacefluid, feed, tmp_path, readings, devices, zone, cuts, *flags)


@pytest.mark.parametrize(
    "flags",
    [["--tiles", "3", "--processes", "2"], ["--positions", "latest"], ["--store", "changes", "--tiles", "2"]],
    ids=["tiles", "moving", "changes"],
)
def test_corrected_counters_in_local_days_meet_other_features(spacefluid, broker, topic, tmp_path, flags):
    zone, names = "Europe/London", ids(6)
    instants = pd.date_range("2024-03-25", "2024-04-04", freq="1h", tz="UTC")
    # Each device uses its number and 1 more each hour. Every total is first sent wrong.
    messages = [
        {"device_id": name, "time": instant.isoformat(), "value": value, "x": 1 + n + step / 99, "y": 1}
        for step, instant in enumerate(instants)
        for n, name in enumerate(names)
        for value in (1e6, step * (n + 1))
    ]
    days = ["--tick", "1d", "--day-zone", zone, "--time-marks", "end", "--retain", "0", "--idle", "1h"]
    feed, devices = Topic(broker.address, topic).create(), write_devices(tmp_path / "devices.csv", names)
    counting = "--counter", "--aggregate", "sum", "--same-time", "last"
    with Service(feed, devices, tmp_path / "out", *days, *counting, *flags) as service:
        # Between a wrong total and its correction.
        feed.send(messages[:1801])
        service.start().wait_for(received=1801)
        service.kill()
        feed.send(messages[1801:])
        service.drain()

    def assert_right():
        spacefluid("check", service.out)
        with snapshot(service.out) as database:
            found = database.sql("SELECT estimate FROM value_at('d005', '2024-03-31 23:59+01')").fetchall()
            assert found == [(pytest.approx(6 * 23, abs=4.9),)]
            if "changes" not in flags:
                sums = database.sql("SELECT mean FROM daily WHERE device_id = 'd005' ORDER BY day").fetchall()
                assert [total / 6 for (total,) in sums] == [24] * 6 + [23] + [24] * 3 + [1]

    assert_right()
    if "changes" not in flags:
        spacefluid("compact", service.out, "--pack-after", "2d")
        assert_right()
