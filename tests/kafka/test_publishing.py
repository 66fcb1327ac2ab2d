"""`publish` with several signals and with positions: `run` must find in the topic what `replay` finds in the file."""

import json

import pytest
from support.service import history, ids, waves, write_devices
from support.topics import connect, read_topic

READINGS = waves(ids(12), range(5))
TABLES = ["assignments", "samples"]
WIDE = """
[signals.heat]
tolerance = 1
valid = "0:30"
[signals.wet]
value_field = "rh"
scale = 0.5
tolerance = 3
"""
LONG = """
signal_field = "parameter"
[signals.heat]
tolerance = 1
[signals.wet]
where = "parameter=rel. humidity"
tolerance = 3
"""


def sent_to(broker, topic):
    return [json.loads(value) for *_, value in read_topic(connect(broker.address), topic)]


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_stream_of_signals_gives_the_rows_of_their_replay(broker, topic, tmp_path, spacefluid, layout):
    cells = [
        (r["device_id"], r["time"], r["value"], "" if n % 7 == 3 else 2 * r["value"]) for n, r in enumerate(READINGS)
    ]
    if layout == "wide":
        # The last row disagrees with an earlier one, and so needs a message of its own.
        lines = [("device_id", "time", "heat", "rh"), *cells[::-1], (*cells[5][:2], 29.5, "")]
    else:
        lines = [("device_id", "time", "parameter", "value")]
        lines += [(*row[:2], *pair) for row in cells for pair in (("heat", row[2]), ("rel. humidity", row[3]))]
    (file := tmp_path / "readings.csv").write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    devices, config = write_devices(tmp_path / "devices.csv", ids(12)), tmp_path / "signals.toml"
    config.write_text(f'tick = "1m"\ndevices = "{devices}"\n{WIDE if layout == "wide" else LONG}')
    kafka = ["--config", config, "--brokers", broker.address, "--topic", topic]
    spacefluid("publish", file, *kafka, "--partitions", 1)
    sent = sent_to(broker, topic)
    assert [row["time"] for row in sent] == sorted(row["time"] for row in sent)
    if layout == "wide":
        assert len(sent) == len(READINGS) + 1
        assert dict(zip(lines[0], cells[0], strict=True)) in sent

    spacefluid("run", *kafka, "--out", tmp_path / "run", "--drain")
    spacefluid("replay", file, "--config", config, "--out", tmp_path / "replay")
    for signal in ("heat", "wet"):
        expected = history(tmp_path / "replay" / signal, TABLES)
        assert expected["samples"]
        assert history(tmp_path / "run" / signal, TABLES) == expected


@pytest.mark.parametrize(("columns", "axes"), [("Latitude,Longitude", ("lat", "lon")), ("x,y", ("x", "y"))])
def test_positions_are_kept(broker, topic, tmp_path, spacefluid, columns, axes):
    places = [(None, None) if number % 5 == 0 else (number / 4, 9.5) for number in range(len(READINGS))]
    lines = [
        ",".join(str(cell or "") for cell in (*row.values(), *at)) for row, at in zip(READINGS, places, strict=True)
    ]
    (file := tmp_path / "readings.csv").write_text("\n".join([f"device_id,time,value,{columns}", *lines[::-1]]))
    spacefluid(
        "publish", file, "--brokers", broker.address, "--topic", topic, "--positions", "latest", "--partitions", 1
    )
    expected = [row | dict(zip(axes, at, strict=True)) for row, at in zip(READINGS, places, strict=True)]
    assert sorted(sent_to(broker, topic), key=lambda row: (row["time"], row["device_id"])) == expected
