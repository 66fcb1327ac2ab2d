"""What agencies, loggers and platforms write: the cases in cases/, and what needs large files or archives."""

import gzip
import io
import json
import shlex
import tarfile
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.inputs import NOON, NOON_MS, cases, decode, read, readings_of, rejects_of
from support.replays import command

from spacefluid.connectors.files.readings import read_readings
from spacefluid.connectors.files.strangers import Strangers
from spacefluid.connectors.fleet.devices import read_devices
from spacefluid.connectors.io import text
from spacefluid.schemas import InputError, limits
from spacefluid.schemas.inputs import FleetSettings, InputSettings

READINGS = [["alder", "2024-03-01T06:00:00Z", 10.5], ["birch", "2024-03-01T07:00:00Z", 20]]
STATIONS = {f"march/{name}.csv": f"time,value\n{time},{value}\n".encode() for name, time, value in READINGS}


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(content, "utf-8")
    return [folder / name for name in files]


@pytest.fixture(params=[2**21, 11], ids=["whole", "in-pieces"])
def pieces(request, monkeypatch):
    monkeypatch.setattr(text, "PIECE_BYTES", request.param)


@cases("exports")
def test_an_export(case, tmp_path, said, either_path):
    paths, settings = write(tmp_path, case.get("files") or {"input": case["text"]}), case.get("settings", {})
    if "error" in case:
        with pytest.raises(InputError) as caught:
            read(*paths, **settings)
        assert case["error"] in str(caught.value)
        return
    batches = read(*paths, **settings)
    assert readings_of(*batches) == case.get("readings", READINGS)
    assert rejects_of(*batches) == case.get("rejects", [])
    assert case.get("says", "") in said.text


@cases("guesses")
def test_a_guess_runs_and_keeps_all_the_devices(case, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    name, devices = case.get("name", "input"), case.get("devices", ["alder", "birch"])
    rows = "".join(f"{device},{x},0\n" for x, device in enumerate(devices))
    write(tmp_path, {name: case["text"], "devices.csv": "id,x,y\n" + rows})
    command("inspect", name)
    facts = {line[:12].strip(): line[12:] for line in capsys.readouterr().out.splitlines()}
    assert facts.get("Guess", "").partition(" (check")[0] == case.get("guess", "")
    command(*shlex.split(facts["Start from"])[1:])
    stored = pq.read_table(list((tmp_path / "history" / "assignments").rglob("*.parquet")), columns=["device_id"])
    assert sorted(set(stored["device_id"].to_pylist())) == devices


def test_an_id_that_is_constant_only_in_the_first_rows_is_kept(tmp_path, capsys):
    rows = (f"{name},{NOON_MS + 1000 * n},{n},{'ab'[n % 2]}x\n" for name in ("alder", "birch") for n in range(500))
    command("inspect", *write(tmp_path, {"input": "name,time,value,mode\n" + "".join(rows)}))
    shown = capsys.readouterr().out
    assert "Guess" not in shown and "2: alder, birch" in shown


@pytest.mark.parametrize("piece", [97, 1009, 2**21])
def test_each_of_many_tables_is_read_by_its_own_header(tmp_path, monkeypatch, piece):
    monkeypatch.setattr(text, "PIECE_BYTES", piece)
    monkeypatch.setattr(text, "HEAD_BYTES", piece)
    lines, expected = [], []
    for table in range(30):
        names = [["time", "pm25", "rh"], ["rh", "time", "pm25", "note"], ["time", "rh", "pm25"]][table // 2 % 3]
        lines += ["", f"Station: S{table}", f"UTC offset: {table % 5}", ",".join(names)]
        for row in range(1 + table * 37 % 90):
            cells = {"time": f"2024-03-01 {12 + table % 5}:00:{row % 60:02}.{row // 60}", "pm25": len(lines) + 1}
            lines.append(",".join(str(cells.get(name, 999)) for name in names))
            expected.append(
                (f"S{table}", NOON_MS * 1000 + row % 60 * 10**6 + row // 60 * 10**5, len(lines), len(lines))
            )
    batches = read(*write(tmp_path, {"input": "\n".join(lines)}), id_field="Station", value_field="pm25")
    columns = ((part.device_id.to_pylist(), part.time, part.value, part.origins.numbers) for part in batches)
    assert [row for part in columns for row in zip(*part, strict=True)] == expected
    assert not rejects_of(*batches)


def test_signals_that_lie_far_apart_are_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "PIECE_BYTES", 2**17)
    kinds = {"pm25": 10, "pressure": 1013}
    rows = (f"V{n % 50},{NOON_MS + n // 50},{kind},{value}\n" for kind, value in kinds.items() for n in range(40_000))
    [path] = write(tmp_path, {"input": "id,time,what,value\n" + "".join(rows)})
    with pytest.raises(InputError, match="--where what=pm25"):
        read(path)
    assert sum(map(len, read(path, where="what=pm25"))) == 40_000


@pytest.mark.parametrize(
    ("readings", "fix"),
    [
        ("name,spot,time,value\nair,alder", "The column 'spot' does match; give --id-field spot."),
        ('name,tags,time,value\nair,"floor=1,site=alder"', "give --id-field tags --id-pattern 'site=([^,]*)'."),
        ("name,x,time,value\nGB01,1", "The device table's column 'code' does match; give --device-id-field code."),
        ("name,x,time,value\n7.0,1", "'7.0' is spelled '007' there"),
        ("name,x,time,value\nair,1", "No other column matches"),
    ],
)
def test_ids_that_match_no_device_are_explained(tmp_path, said, readings, fix):
    devices = pa.table({"device_id": ["alder", "007"], "code": ["GB01", "GB02"]})
    paths = write(tmp_path, {"input": f"{readings},{NOON},1\n"})
    list(read_readings(paths, InputSettings(), strangers=Strangers(devices)))
    first_id = readings.split("\n")[1].partition(",")[0]
    assert f"'{first_id}', from the column 'name', is not like 'alder', '007'." in said.text and fix in said.text


def test_one_match_is_enough_to_say_nothing(tmp_path, said):
    paths = write(tmp_path, {"input": f"id,time,value\nx,{NOON},1\nalder,{NOON},1\n"})
    list(read_readings(paths, InputSettings(), strangers=Strangers(pa.table({"device_id": ["alder"]}))))
    assert not said.text


@pytest.mark.parametrize("count", [1, 40])
def test_messages_with_keys_or_with_an_id_in_parts(count):
    keyed = decode([{"a": {"ts": NOON, "v": 1}, "b": [{"ts": NOON, "v": 2}]}] * count + [[]], format="keyed")
    assert readings_of(keyed) == [["a", NOON, 1], ["b", NOON, 2]] * count
    parts = [{"net": "it", "node": {"n": n}, "day": "2024-03-01", "hour": 12, "value": "+0155,1"} for n in range(count)]
    joined = decode(parts, id_field="net+node.n", time_field="day+hour", value_part=1, scale=0.1)
    assert readings_of(joined) == [[f"it-{n}", NOON, 15.5] for n in range(count)]
    assert "quality flag" in decode(parts, id_field="net", time_field="day").rejects["detail"][0].as_py()


def test_a_topic_that_mixes_signals_is_read_with_a_warning(said):
    messages = [{"id": "a", "ts": NOON, "kind": kind, "value": value} for kind, value in (("pm25", 1), ("no2", 41))]
    assert len(decode(messages)) == 2
    assert "In topic air" in said.text and "--where kind=pm25" in said.text


def test_a_message_from_a_schema_registry_is_named():
    assert "--schema-registry" in decode([b"\0\0\0\0\7\4V1\x80"]).rejects["detail"][0].as_py()


def archive(path, kind, files):
    if kind == "zip":
        with zipfile.ZipFile(path, "w") as packed:
            for name, content in files.items():
                packed.writestr(name, content)
        return path
    with tarfile.open(path, f"w:{kind}") as packed:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            packed.addfile(member, io.BytesIO(content))
    return path


@pytest.mark.parametrize("kind", ["", "gz", "bz2", "xz", "zip"])
def test_an_archive_is_read_as_its_files(tmp_path, kind, said, pieces):
    files = {"./README.txt": b"Hourly means.\nSee the licence.\n", "march/._alder.csv": b"\0\5\x16\7", **STATIONS}
    files["march/birch.csv.gz"] = gzip.compress(files.pop("march/birch.csv") + b"never,1\n")
    batches = read(archive(tmp_path / "input", kind, files), id_from_filename=True)
    assert readings_of(*batches) == READINGS
    assert batches[-1].rejects["origin"].to_pylist() == [f"{tmp_path}/input/march/birch.csv.gz, line 3"]
    assert "README.txt" in said.text and "That file is passed over" in said.text


def test_an_archive_s_other_table_is_a_question(tmp_path):
    parquet = io.BytesIO()
    pq.write_table(pa.table({"time": [NOON], "value": [3]}), parquet)
    files = STATIONS | {"march/cedar.parquet": parquet.getvalue(), "sites.csv": b"id,x,y,date\nalder,0,0,2019-05-01\n"}
    path = archive(tmp_path / "input", "gz", files)
    with pytest.raises(InputError, match=r"input/sites\.csv, line 1: no value .* --members"):
        read(path, id_from_filename=True)
    assert readings_of(*read(path, id_from_filename=True, members="march/*")) == [*READINGS, ["cedar", NOON, 3]]
    with pytest.raises(InputError, match="holds no file that fits --members april"):
        read(path, members="april")
    with pytest.raises(InputError, match="an archive of several files"):
        read_devices(path, FleetSettings())


@pytest.mark.parametrize(("kind", "end"), [("", 530), ("", 1024), ("", 1100), ("", 2048), ("gz", -5), ("xz", -30)])
def test_a_cut_off_archive_is_refused(tmp_path, kind, end):
    path = archive(tmp_path / "input", kind, STATIONS)
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(InputError, match="cut off or damaged"):
        read(path, id_from_filename=True)


def test_the_limits_hold_inside_an_archive(tmp_path):
    endless = json.dumps({"time": NOON, "value": 1}).encode() + b"\n" + b"x" * 2 * limits.MESSAGE_BYTES + b"\n"
    path = archive(tmp_path / "input", "gz", {"../../alder.jsonl": endless})
    assert rejects_of(*read(path, id_from_filename=True)) == [[2, "too_large"]]
    assert list(tmp_path.parent.parent.glob("alder*")) == []
    with pytest.raises(InputError, match="a header is larger than 4 MiB"):
        read(archive(path, "gz", {"x" * 2 * limits.MESSAGE_BYTES: b""}))
    inner = archive(tmp_path / "inner", "", STATIONS).read_bytes()
    with pytest.raises(InputError, match="an archive inside an archive"):
        read(archive(path, "zip", STATIONS | {"april.tar": inner}), id_from_filename=True)
