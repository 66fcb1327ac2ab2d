"""Several signals in one run, against a run on each alone."""

import json
import shutil

import pytest
from support.kills import trial
from support.replays import command
from support.service import Service, Topic, fetch, free_address, history, ids, progress, rows, waves, write_devices

from spacefluid.connectors.kafka.decoder import MessageDecoder
from spacefluid.schemas import InputError, SpacefluidError
from spacefluid.sql import connect

TABLES = ("assignments", "samples", "ticks", "devices", "links")
SIGNALS = {
    "heat": ("tolerance = 2", "--value-field heat --tolerance 2"),
    "damp": (
        'tolerance = 9\ntick = "2m"\nneighbours = 3\nengine = "rounds"\nvalid = "0:60"',
        "--value-field damp --tolerance 9 --tick 2m --neighbours 3 --engine rounds --valid 0:60",
    ),
    "wind": ('value_field = "dd"\ntolerance = 30\nperiod = 360', "--value-field dd --tolerance 30 --period 360"),
}


def weather(ticks):
    """Now and then one value of a message is bad, or absent."""
    readings = []
    for number, row in enumerate(waves(ids(12), ticks, silence=0.1)):
        value = row.pop("value")
        readings.append(row | {"heat": "hot" if number % 17 == 3 else value, "damp": 2 * value, "dd": value * 20 % 360})
        if number % 23 == 5:
            readings[-1]["dd"] = None
    return readings


class Site:
    def __init__(self, path):
        self.path, self.devices = path, write_devices(path / "devices.csv", ids(12))

    def config(self, *names, common=""):
        tables = "".join(f"[signals.{name}]\n{SIGNALS[name][0]}\n" for name in names)
        return self.text(f'tick = "1m"\n{common}\n{tables}')

    def text(self, text):
        (self.path / "signals.toml").write_text(text)
        return "--config", self.path / "signals.toml"

    def replay(self, readings, out, *flags):
        (file := self.path / "readings.jsonl").write_text("".join(json.dumps(row) + "\n" for row in readings))
        command("replay", file, "--devices", self.devices, "--out", self.path / out, *flags)
        return self.path / out

    def assert_as_alone(self, out, readings, names):
        for name in names:
            alone = self.replay(readings, f"alone-{name}", "--tick", "1m", *SIGNALS[name][1].split(), "--overwrite")
            assert history(out / name, TABLES) == history(alone, TABLES), name
            assert progress(out / name)["rejected"] == progress(alone)["rejected"] != {}


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.fixture
def service(site, broker, topic):
    with Service(Topic(broker.address, topic).create(), site.devices, site.path / "live") as service:
        yield service


def test_each_signal_has_the_rows_of_a_run_on_it_alone_and_one_can_be_added(site, capsys):
    readings = weather(range(12))
    out = site.replay(readings, "out", *site.config("heat", "damp"))
    written = {file: file.stat().st_mtime_ns for file in out.rglob("*.parquet")}
    site.replay(readings, "out", *site.config(*SIGNALS))
    assert all(file.stat().st_mtime_ns == time for file, time in written.items())
    assert "Signal       wind" in capsys.readouterr().out
    site.assert_as_alone(out, readings, SIGNALS)
    joined = "SELECT count(*) FROM heat.assignments JOIN wind.assignments USING (tick, device_id)"
    assert connect(out).sql(joined).fetchall()[0][0] > 100
    command("compact", out)
    command("check", out)


def test_long_input_gives_the_rows_of_wide_input(site):
    readings = weather(range(6))
    kinds = {"heat": "heat", "dd": "wind direction"}
    long = [
        {"device_id": row["device_id"], "time": row["time"], "kind": kind, "value": row[field]}
        for row in readings
        for field, kind in kinds.items()
    ]
    wind = '[signals.wind]\nwhere = "kind=wind direction"\ntolerance = 30\nperiod = 360'
    out = site.replay(
        long, "long", *site.text(f'tick = "1m"\nsignal_field = "kind"\n[signals.heat]\ntolerance = 2\n{wind}')
    )
    site.assert_as_alone(out, readings, ["heat", "wind"])


def test_a_signal_that_can_use_nothing_fails_alone_and_replaces_nothing(site):
    readings = weather(range(3))
    flags = site.text('tick = "1m"\ntolerance = 2\n[signals.damp]\nvalid = "900:"\n[signals.heat]')
    with pytest.raises(SpacefluidError, match="For the signal damp: No reading could be used"):
        site.replay(readings, "out", *flags)
    assert rows(site.path / "out/heat", "samples")
    before = history(site.replay(readings, "out", *site.config("heat", "damp")) / "heat")
    flags = site.text('tick = "1m"\ntolerance = 1\n[signals.heat]\n[signals.damp]\nvalid = "900:"')
    with pytest.raises(SpacefluidError, match="keeps its history"):
        site.replay(readings, "out", *flags, "--overwrite")
    assert history(site.path / "out/heat") == before


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[signals.heat]\ntolerance = 1\n[signals.damp]", "For the signal damp: --tolerance is missing"),
        ("[signals.heat]\ntolerance = 1\n[signals.damp]\ntolerance = -1", "line 5: tolerance is -1"),
        ('[signals.heat]\nid_field = "x"', "line 3: id_field is the same for all signals"),
        ("[signals.pm2.5]\ntolerance = 1", r'\[signals."pm2.5"\]'),
        ('[signals."../up"]\ntolerance = 1', "a signal's name has"),
        ("[signals.state]\ntolerance = 1", "is taken"),
        ("[signals.heat]\n[signals.Heat]", "twice"),
        ('signals = ["heat"]', "a table of its own"),
        ("[signals.heat]\ntolerence = 1", "did you mean tolerance"),
    ],
)
def test_a_wrong_table_is_named_and_leaves_nothing(site, text, words):
    with pytest.raises(InputError, match=words):
        site.replay(weather([0]), "out", *site.text(f'tick = "1m"\n{text}'))
    assert not (site.path / "out").exists()


def test_one_kind_of_folder_is_not_taken_for_the_other(site):
    readings, alone = weather([0]), ["--tick", "1m", *SIGNALS["heat"][1].split()]
    site.replay(readings, "one", *alone)
    site.replay(readings, "several", *site.config("heat", "damp"))
    with pytest.raises(InputError, match="single signal"):
        site.replay(readings, "one", *site.config("heat"), "--overwrite")
    with pytest.raises(InputError, match=r"a folder for each signal \(damp, heat\)"):
        site.replay(readings, "several", *alone, "--overwrite")
    with pytest.raises(InputError, match="choose one with --signal"):
        command("tune", site.path / "readings.jsonl", *site.config("heat", "damp"))


def test_a_stream_decodes_each_message_once(site, service, monkeypatch):
    readings, decoded, decode_all = weather(range(8)), [], MessageDecoder.decode_all
    monkeypatch.setattr(
        MessageDecoder, "decode_all", lambda self, got: decoded.append(len(got)) or decode_all(self, got)
    )
    service.topic.send(readings)
    place = "--brokers", service.topic.address, "--topic", service.topic.name, "--devices", site.devices
    command("run", *place, "--out", service.out, *site.config(*SIGNALS), "--drain")
    assert sum(decoded) == len(readings)
    site.assert_as_alone(service.out, readings, SIGNALS)
    sent = Topic(service.topic.address, f"{service.topic.name}.wind").samples()
    assert len(set(sent)) == len(rows(service.out / "wind", "samples"))
    assert {json.loads(value)["signal"] for _, value in sent} == {"wind"}


def test_signals_are_added_left_out_and_begun_anew_in_a_running_folder(site, service):
    parts = [weather(range(start, start + 6)) for start in (0, 6, 12)]
    service.topic.send(parts[0])
    service.drain(*site.config("heat", "damp"))
    service.topic.send(parts[1])
    service.drain(*site.config("heat", "wind"), "--processes", 2)
    shutil.rmtree(service.out / "heat")
    service.topic.send(parts[2])
    address = free_address()
    service.start(*site.config(*SIGNALS), "--http", address, "--take-over")
    received = [f'spacefluid_readings_total{{signal="{name}"}} {sum(map(len, parts))}.0' for name in SIGNALS]
    service.wait(lambda: all(line in fetch(address, "/metrics")[1] for line in received))
    service.stop().drain(*site.config(*SIGNALS))
    site.assert_as_alone(service.out, [row for part in parts for row in part], SIGNALS)
    assert (
        "one of several signals"
        in service.drain("--out", service.out / "heat", *SIGNALS["heat"][1].split(), expected=2).log
    )


def test_kills_leave_moving_signals_with_the_rows_of_an_undisturbed_run(service, tmp_path):
    assert trial(service.topic, tmp_path, kills=5, seed=2, processes=(1, 2), moving_signals=True) == 4


@pytest.mark.slow
def test_molene_in_one_run_equals_three_and_has_regions_that_span_north(shared, site):
    molene, rules = shared / "fleets/molene", {"temperature": "1", "humidity": "5", "wind_direction": "30"}
    inputs = molene / "readings.csv.gz", "--devices", molene / "devices.csv", "--tick", "1h"
    tables = "".join(f"[signals.{name}]\ntolerance = {tolerance}\n" for name, tolerance in rules.items())
    command("replay", *inputs, *site.text(f"{tables}period = 360"), "--out", site.path / "all")
    for name, tolerance in rules.items():
        flags = ["--value-field", name, "--tolerance", tolerance, *["--period", 360] * (name == "wind_direction")]
        command("replay", *inputs, *flags, "--out", site.path / name)
        assert history(site.path / "all" / name) == history(site.path / name)
    command("check", site.path / "all")
    spanning = "FROM wind_direction.assignments GROUP BY tick, region_id HAVING max(value) > 340 AND min(value) < 20"
    assert len(connect(site.path / "all").sql(f"SELECT 1 {spanning}").fetchall()) > 10
