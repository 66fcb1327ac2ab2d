"""Several processes read a replay's files together, and end where one would."""

import gzip
import math
from datetime import timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.service import HISTORY, START, progress, write_devices

from spacefluid.connectors.files.readings import read_signals
from spacefluid.connectors.files.strangers import Strangers
from spacefluid.schemas.errors import InputError
from spacefluid.schemas.inputs import InputSettings
from spacefluid.sql import connect

DEVICES = [f"d{number:03d}" for number in range(100)]
HEADER = "device_id,time,value,note"
# So that few rows make a file that is worth sharing.
NOTE = "n" * 400


def lines(ticks=range(240)):
    """Only the first rows show that the day comes first. There are bad rows throughout."""
    for tick in ticks:
        time = f"{START.replace(month=2, day=27) + timedelta(hours=tick):%d/%m/%Y %H:%M}"
        for number, name in enumerate(DEVICES):
            yield f"{name},{time},{round(20 + 9 * math.sin(number % 6 + tick / 5), 2)},{NOTE}"
        yield f"d001,{time},broken,{NOTE}"


def write(folder, kind):
    text, path = "\n".join([HEADER, *lines()]), folder / "readings.csv"
    if kind == "parquet":
        columns = zip(*(line.split(",") for line in lines()), strict=True)
        table = pa.table(list(map(pa.array, columns)), HEADER.split(","))
        pq.write_table(table, path, row_group_size=5000, compression="none", use_dictionary=False)
    elif kind == "files":
        for start in 0, 12, 24, 36:
            (folder / f"part-{start}.csv").write_text("\n".join([HEADER, *lines(range(start, start + 12))]))
        return sorted(folder.glob("part-*"))
    elif kind == "gzip":
        path.write_bytes(gzip.compress(text.replace("\n", "\r\n").encode(), 0))
    elif kind == "old-mac-utf-16":
        path.write_bytes(text.replace("\n", "\r").replace(f"broken,{NOTE}", f"broken,{NOTE}\r").encode("utf-16"))
    elif kind == "sections":
        turned = (",".join(line.split(",")[::-1]) for line in [HEADER, *lines(range(240, 360))])
        path.write_text("\n".join([text, *turned]))
    elif kind == "long-notes":
        path.write_text(text.replace(NOTE, f'"{NOTE}\n"'))
    else:
        path.write_text(text)
    return [path]


@pytest.fixture
def replay(tmp_path, spacefluid):
    devices = write_devices(tmp_path / "devices.csv", DEVICES)

    def run(paths, processes, **options):
        given = "--devices", devices, "--tick", "1h", "--tolerance", 5, "--tiles", 4, "--processes", processes
        return spacefluid("replay", *paths, *given, "--out", tmp_path / str(processes), **options)

    return run


@pytest.mark.parametrize("kind", ["csv", "gzip", "parquet", "files", "sections", "long-notes"])
def test_rows_and_rejects_are_those_of_one_process(tmp_path, replay, kind):
    paths = write(tmp_path, kind)
    replay(paths, 1), replay(paths, 3)
    for table in HISTORY:
        one, three = (connect(tmp_path / name).sql(f"FROM {table} ORDER BY ALL").to_arrow_table() for name in "13")
        assert len(one)
        assert one == three
    assert progress(tmp_path / "1") == progress(tmp_path / "3")


def test_signals_that_are_mixed_far_apart_get_the_message_of_one_process(tmp_path, replay):
    other = (line.replace(NOTE, "m" * 400).replace(".", ".1") for line in lines(range(120)))
    (path := tmp_path / "readings.csv").write_text("\n".join([HEADER, *lines(range(120)), *other]))
    one, three = (replay([path], processes, check=False) for processes in (1, 3))
    assert (one.returncode, three.returncode) == (2, 2)
    assert "Pick one with --where" in one.stderr.splitlines()[-1]
    assert three.stderr.splitlines()[-1] == one.stderr.splitlines()[-1]


class EveryThird:
    def __init__(self, number):
        self._turn = number

    def claim(self, _):
        self._turn += 1
        return self._turn % 3 == 0

    def exchange(self, _):
        return None


@pytest.mark.parametrize("kind", ["csv", "gzip", "old-mac-utf-16", "parquet", "files"])
def test_each_process_decodes_only_its_parts(tmp_path, kind):
    paths, strangers = write(tmp_path, kind), Strangers(pa.table({"device_id": DEVICES}))

    def read(sharing):
        batches = read_signals(paths, [InputSettings()], strangers=strangers, sharing=sharing)
        return [(time, each.origins.place(row)) for (each,) in batches for row, time in enumerate(each.time.tolist())]

    shares, whole = [read(EveryThird(number)) for number in range(3)], read(None)
    assert sorted(row for share in shares for row in share) == sorted(whole)
    assert all(0 < len(share) <= 0.6 * len(whole) for share in shares)


def test_mixed_signals_are_found_in_a_fleet_too_large_to_keep_one_time_of(tmp_path):
    names = [f"sensor-{number}-a" for number in range(150_000)]
    rows = (f"{name},2024-03-01T00:00Z,{value},{kind}" for value, kind in enumerate(["no2", "o3"]) for name in names)
    (path := tmp_path / "readings.csv").write_text("\n".join(["device_id,time,value,pollutant", *rows]))
    with pytest.raises(InputError, match="--where pollutant=no2"):
        list(read_signals([path], [InputSettings()]))
