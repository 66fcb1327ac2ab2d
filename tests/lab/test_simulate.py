import json
import signal
import subprocess
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from spacefluid.connectors.kafka.client import open_client
from spacefluid.lab.plumes import AirQuality
from spacefluid.lab.scenarios import DEPLOYMENTS, STILL_SIGNALS, Arena
from spacefluid.lab.simulate import build_scene, plume_fleet, write_fleet
from spacefluid.sampler.fleet.topology import build_topology
from spacefluid.sampler.strategies.election import Election
from spacefluid.schemas.broker import BrokerSettings
from spacefluid.schemas.sampling import ElectionSettings, TopologySettings

HOUR, START = timedelta(hours=1), datetime(2025, 1, 1, tzinfo=UTC)


def test_files_hold_exactly_the_fleet_and_a_seed_repeats_it(tmp_path):
    for name, seed in ("first", 1), ("again", 1), ("other", 2):
        write_fleet(tmp_path / name, *plume_fleet(40, 3, seed, HOUR, START))
    first, again, other = ((tmp_path / name / "readings.csv").read_bytes() for name in ("first", "again", "other"))
    assert first == again != other
    devices, readings = plume_fleet(40, 3, 1, HOUR, START)
    assert pyarrow.csv.read_csv(tmp_path / "first/devices.csv").to_pylist() == devices.to_pylist()
    assert pyarrow.csv.read_csv(tmp_path / "first/readings.csv").to_pylist() == pa.concat_tables(readings).to_pylist()


def test_an_interrupted_write_leaves_no_file(tmp_path):
    devices, readings = plume_fleet(5, 3, 0, HOUR, START)

    def interrupted():
        yield next(readings)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_fleet(tmp_path, devices, interrupted())
    assert not list(tmp_path.iterdir())


def test_plumes_save_about_nine_samples_in_ten_and_failing_sensors_stand_alone():
    air = AirQuality(1000, 0)
    election = Election(build_topology(air.devices, None, TopologySettings()), ElectionSettings(tolerance=5))
    ticks = [election.elect(step, air.values(step), np.zeros(1000, np.int64)) for step in range(48)]
    assert 0.87 < 1 - np.mean([len(regions) for regions in ticks]) / 1000 < 0.95
    alone = np.mean([np.bincount(regions.leader, minlength=1000) == 1 for regions in ticks], axis=0)
    assert set(np.flatnonzero(alone > 0.8)) == set(air.failing)
    assert len(air.failing) == 2


@pytest.mark.parametrize("devices", [1, 2, 50])
@pytest.mark.parametrize("deployment", DEPLOYMENTS)
def test_every_signal_suits_every_deployment_at_any_size(deployment, devices):
    for name in (*STILL_SIGNALS, "dynamic", "plumes"):
        scene = build_scene(name, deployment, devices, 0)
        assert len(set(scene.devices["device_id"].to_pylist())) == len(scene.values(7)) == devices
        assert np.isfinite(scene.values(7)).all()


def test_deployments_and_signals_are_the_papers():
    grid, pgrid, exp = (Arena(1024, 3, name) for name in ("grid", "pgrid", "exp"))
    assert set(grid.devices["x"].to_pylist()) == set(range(32))
    assert 0.24 < np.abs(np.subtract(pgrid.devices["y"], grid.devices["y"])).max() <= 0.25
    # An exponential of mean 9.6 that is cut off at 32 has the mean 8.42.
    assert np.mean(32 - exp.devices["x"].to_numpy()) == pytest.approx(8.42, abs=0.6)
    assert grid.signals["gauss"].max() == pytest.approx(100 * np.exp(-0.5 / 50))
    assert grid.signals["multi-gauss"][[0, -1]] == pytest.approx(100, abs=0.01)
    for step, name in (0, "constant"), (99, "constant"), (100, "uniform"), (399, "multi-gauss"), (400, "constant"):
        assert grid.values(step) is grid.signals[name]


def test_another_fleets_files_are_replaced_only_on_request(spacefluid, tmp_path):
    (tmp_path / "readings.csv").write_text("precious")
    arguments = "simulate", "--deployment", "grid", "--devices", 9, "--ticks", 2, "--out", tmp_path
    refused = spacefluid(*arguments, check=False)
    assert (refused.returncode, (tmp_path / "readings.csv").read_text()) == (2, "precious")
    assert "--overwrite" in refused.stderr
    assert "Wrote 18 readings" in spacefluid(*arguments, "--overwrite").stdout
    spacefluid(*arguments)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "--out or --brokers is missing"),
        (["--out", "x", "--live"], "--brokers and --topic are missing"),
        (["--out", "x", "--tick", "0"], "at least 1ms"),
        (["--out", "x", "--start", "soon"], "--start is soon"),
        (["--out", "x", "--ticks", 10**9], "year 9998"),
    ],
)
def test_wrong_flags_are_refused(spacefluid, tmp_path, arguments, words):
    done = spacefluid("simulate", *arguments, check=False, cwd=tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert words in done.stderr


def read_topic(broker, topic, count):
    messages, deadline = [], time.monotonic() + 60
    with closing(open_client(BrokerSettings(brokers=broker.address, topic=topic)).consumer(topic)) as consumer:
        while not (partitions := consumer.partitions()) and time.monotonic() < deadline:
            time.sleep(0.1)
        consumer.assign(dict.fromkeys(partitions, 0))
        while len(messages) < count and time.monotonic() < deadline:
            for records in consumer.poll(0.2, 1000):
                messages += zip(records.keys.to_pylist(), map(json.loads, records.values.to_pylist()), strict=True)
    assert all(key.decode() == reading["device_id"] for key, reading in messages)
    readings = [reading | {"time": datetime.fromisoformat(reading["time"])} for _, reading in messages]
    return partitions, sorted(readings, key=lambda reading: (reading["time"], reading["device_id"]))


def test_a_topic_gets_the_same_readings_as_a_file(spacefluid, broker, topic):
    target = "--brokers", broker.address, "--topic", topic, "--partitions", 3
    spacefluid("simulate", "--devices", 30, "--ticks", 4, "--seed", 5, *target)
    expected = pa.concat_tables(plume_fleet(30, 4, 5, HOUR, START)[1]).to_pylist()
    assert read_topic(broker, topic, 120) == ([0, 1, 2], expected)


def test_a_live_stream_follows_the_clock_until_it_is_stopped(spacefluid, broker, topic, tmp_path):
    command = [spacefluid.program, "simulate", "--live", "--devices", "10", "--tick", "200ms", "--out", tmp_path]
    began = datetime.now(UTC)
    with subprocess.Popen([*command, "--brokers", broker.address, "--topic", topic], stdout=subprocess.PIPE) as stream:
        try:
            _, readings = read_topic(broker, topic, 40)
        finally:
            stream.send_signal(signal.SIGTERM)
        assert stream.wait(30) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["devices.csv"]
    assert began < readings[0]["time"] < readings[-1]["time"] < datetime.now(UTC)
    slots = {(reading["device_id"], (reading["time"] - START) // timedelta(milliseconds=200)) for reading in readings}
    assert len(slots) == len(readings) >= 40


def test_a_moving_fleet_starts_at_its_device_table_and_every_device_moves(spacefluid, tmp_path):
    done = spacefluid("simulate", "--moving", "--devices", "50", "--ticks", "4", "--out", tmp_path)
    assert "--positions latest" in done.stdout
    devices, readings = (pyarrow.csv.read_csv(tmp_path / name) for name in ("devices.csv", "readings.csv"))
    places = np.column_stack([readings["lat"], readings["lon"]]).reshape(4, 50, 2)
    np.testing.assert_equal(places[0], np.column_stack([devices["lat"], devices["lon"]]))
    steps = np.abs(np.diff(places, axis=0)).max(axis=2)
    assert 0 < steps.min() <= steps.max() < 0.03
    refused = spacefluid("simulate", "--moving", "--signal", "gauss", "--out", tmp_path / "other", check=False)
    assert (refused.returncode, "stand still" in refused.stderr) == (2, True)
