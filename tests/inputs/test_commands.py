"""Inputs through the installed program: the recipes of the docs, published files, and `inspect`."""

import csv
import re
import shlex
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from support.inputs import NOON_MS, records
from support.topics import connect, send

from spacefluid.connectors.fleet.devices import read_devices
from spacefluid.schemas import InputError
from spacefluid.schemas.inputs import FleetSettings

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text("utf-8")
RECIPES = dict(section.split("\n", 1) for section in PAGE.split("\n## ")[1:])
P1 = "sensordatavalues[?value_type=='P1'].value | [0]"
DWD = "--id-field STATIONS_ID --time-field MESS_DATUM --time-format %Y%m%d%H%M --missing -999 --tick 10m"


def assignments(folder):
    rows = (
        row for file in (folder / "assignments").rglob("*.parquet") for row in pq.ParquetFile(file).read().to_pylist()
    )
    return sorted((f"{row['tick']:%Y-%m-%dT%H:%M:%SZ}", row["device_id"], row["value"]) for row in rows)


def shown(done):
    return {line[:12].strip(): line[12:] for line in done.stdout.splitlines()}


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_a_recipe_gives_its_rows(recipe, tmp_path, spacefluid):
    for name, content in re.findall(r"^`(\S+)`\n```\w+\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE):
        (tmp_path / name).write_text(content, "utf-8")
    command, rows = re.search(r"```sh\nspacefluid (.*?)```\n```text\n(.*?)```", recipe, re.DOTALL).groups()
    words = shlex.split(command.replace("\\\n", ""))
    spacefluid(*words, cwd=tmp_path)
    found = assignments(tmp_path / words[words.index("--out") + 1])
    assert [" ".join(map(str, row)) for row in found] == rows.splitlines()


@pytest.fixture
def replay_sample(shared, tmp_path, spacefluid):
    def replay(name, ids, flags, **options):
        (tmp_path / "devices.csv").write_text("id,x,y\n" + "".join(f"{name},{x},0\n" for x, name in enumerate(ids)))
        fleet = ["--devices", tmp_path / "devices.csv"] if ids else []
        settings = [*shlex.split(flags), *fleet, "--retain", 0, "--tolerance", 5, "--out", tmp_path / "out"]
        return spacefluid("replay", shared / "samples" / name, *settings, **options), assignments(tmp_path / "out")

    return replay


def test_eea_time_series(replay_sample):
    flags = "--id-field AirQualityStationEoICode --time-field DatetimeBegin --value-field Concentration --tick 1h"
    _, rows = replay_sample("eea_timeseries.csv", ["BETR740"], flags)
    assert (len(rows), sum(row[2] for row in rows), rows[0][0]) == (367, 11_573.75, "2013-01-01T20:00:00Z")


def test_openaq(replay_sample):
    flags = "--id-field location --time-field utc --where parameter=pm25 --tick 1h"
    _, rows = replay_sample("openaq_export.csv", [], flags)
    assert (len(rows), sum(row[2] for row in rows)) == (79, 760)


def test_dwd(replay_sample):
    assert len(replay_sample("dwd_10min_solar.txt", ["1766"], f"{DWD} --value-field GS_10")[1]) == 288


def test_dwd_with_only_sentinels(replay_sample):
    done, rows = replay_sample("dwd_10min_solar.txt", ["1766"], f"{DWD} --value-field LS_10", check=False)
    assert done.returncode and not rows and "all 288 are missing" in done.stderr


def test_sensor_community(replay_sample):
    flags = f'--id-field sensor.id --time-field timestamp --value-field "{P1}" --tick 1m'
    assert len(replay_sample("sensorcommunity_api.json", ["2129", "2130", "657"], flags)[1]) == 2


def test_senml(replay_sample):
    _, rows = replay_sample(
        "senml_pack.json", ["urn:dev:ow:10e2073a01080063"], "--format senml --where u=%RH --tick 1m"
    )
    assert [row[2] for row in rows] == [20.0, 20.3, 20.7, 21.2]


def test_eea_stations(shared):
    path = shared / "samples" / "eea_stations.csv"
    with pytest.raises(InputError, match="--duplicates") as caught:
        read_devices(path, FleetSettings())
    rows = list(csv.reader(path.read_text("utf-8").splitlines()))
    one, other = (rows[int(line) - 1] for line in re.search(r"lines (\d+) and (\d+)", str(caught.value)).groups())
    assert one[0] == other[0] and one != other
    assert len(read_devices(path, FleetSettings(duplicates="first"))) == 3650


def test_inspect_guesses_aloud_and_its_command_works(tmp_path, spacefluid):
    rows = [
        f"S\x1b{number};2024-03-01 12:{minute}0;{signal};{number}{minute},5;4{number};9"
        for minute in range(4)
        for number in range(3)
        for signal in ("pm25", "o3")
    ]
    lines = ["Station Code;Begin;Parameter;Amount;Lat;Lon", *rows, "S1;never;pm25;1;41;9"]
    (tmp_path / "my export.csv").write_text("\n".join(lines), "utf-16")
    done = spacefluid("inspect", "my export.csv", cwd=tmp_path)
    facts = shown(done)
    assert facts["Guess"].startswith(
        "--id-field 'Station Code' --time-field Begin --value-field Amount --where Parameter=pm25"
    )
    assert (facts["Encoding"], facts["Interval"], facts["Values"]) == ("utf-16", "usually 10m", "0.5 to 23.5")
    assert facts["Time span"] == "2024-03-01T12:00:00Z to 2024-03-01T12:30:00Z"
    assert facts["Devices"].startswith("3: ") and "\x1b" not in done.stdout
    assert "1 bad_time, such as my export.csv, line 26" in done.stdout
    spacefluid(*shlex.split(facts["Start from"])[1:], cwd=tmp_path)
    assert len(assignments(tmp_path / "history")) == 12


def test_inspect_reads_a_sample_of_a_topic(broker, topic, spacefluid):
    client = connect(broker.address)
    client.ensure_topic(topic, 2)
    messages = [{"sensor": {"id": n % 5}, "ts": NOON_MS + n // 5 * 60_000, "air": {"pm": n}} for n in range(500)]
    send(client, topic, [None] * 501, records([*messages, b"{"]).values, partition=1)
    facts = shown(spacefluid("inspect", "--brokers", broker.address, "--topic", topic, "--messages", 101))
    assert facts["Messages"] == "101 read, from the newest of about 501"
    assert (facts["Readings"], facts["Rejects"], facts["Values"]) == ("100", "1", "400 to 499")
    assert "--id-field sensor.id --value-field air.pm --tick 1m" in facts["Start from"]
    absent = spacefluid("inspect", "--brokers", broker.address, "--topic", f"{topic}-absent", check=False)
    assert absent.returncode == 2 and "has no topic" in absent.stderr


@pytest.mark.parametrize(
    ("messages", "flags"),
    [
        ([{"it-1": [{"ts": NOON_MS, "pm": 1}], "it-2": [{"ts": NOON_MS, "pm": 2}]}], "--format keyed --value-field pm"),
        ([{"net": "it", "no": n, "ts": NOON_MS, "value": n} for n in (1, 2)], "--id-field net+no"),
    ],
    ids=["keyed", "joined"],
)
def test_a_topic_with_ids_as_keys_or_in_parts(broker, topic, spacefluid, tmp_path, messages, flags):
    client = connect(broker.address)
    client.ensure_topic(topic, 1)
    send(client, topic, [None] * len(messages), records(messages).values, partition=0)
    (tmp_path / "devices.csv").write_text("id,x,y\nit-1,1,0\nit-2,2,0\n")
    source = "--brokers", broker.address, "--topic", topic, "--devices", "devices.csv", *flags.split()
    assert shown(spacefluid("inspect", *source, cwd=tmp_path))["Devices"] == "2: it-1, it-2"
    spacefluid("run", *source, "--tick", "1h", "--tolerance", 5, "--drain", "--out", "out", cwd=tmp_path)
    assert assignments(tmp_path / "out") == [("2024-03-01T12:00:00Z", f"it-{n}", n) for n in (1, 2)]
