"""The contract of `Format`, which each format in the table must keep. A new format adds a writer to WRITERS."""

import json

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.inputs import NOON_MS, read, readings_of, records

from spacefluid.connectors.formats.registry import FORMATS, open_source
from spacefluid.connectors.formats.roles import reading_roles
from spacefluid.connectors.io import text
from spacefluid.connectors.kafka.decoder import MessageDecoder
from spacefluid.sampler.readings.buffers import as_strings
from spacefluid.schemas import InputError
from spacefluid.schemas.inputs import InputSettings
from spacefluid.schemas.times import iso

NAMES = ["device_id", "time", "value"]
# The last but one has a value that the validator refuses, and that a format must pass on.
ROWS = [[f"Zü{number % 7}", NOON_MS // 1000 + number, number + 0.5] for number in range(300)]
ROWS[-2][2] = -999.5
GOOD = [[device, iso(time * 10**6), value] for device, time, value in ROWS if value > 0]


def lines(line):
    return lambda path: path.write_text("".join(f"{line(*row)}\n" for row in ROWS), "utf-8")


def delimited(path):
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [NAMES, *ROWS]), "utf-8")


def parquet(path):
    pq.write_table(pa.table(list(map(list, zip(*ROWS, strict=True))), NAMES), path)


def workbook(path):
    book = openpyxl.Workbook()
    for row in [NAMES, *ROWS]:
        book.active.append(row)
    book.save(path)


WRITERS = {
    "DelimitedTable": delimited,
    "ParquetTable": parquet,
    "WorkbookTable": workbook,
    "JsonFile": lines(lambda *row: json.dumps(dict(zip(NAMES, row, strict=True)))),
    "LineProtocolFile": lines(lambda device, time, value: f"air,device_id={device} time={time},value={value}"),
    "KeyedFile": lines(lambda device, time, value: json.dumps({device: {"time": time, "value": value}})),
    "SenmlFile": lines(lambda *row: json.dumps([dict(zip("ntv", row, strict=True))])),
}


@pytest.fixture(params=FORMATS, ids=lambda form: form.__name__)
def form(request):
    return request.param


@pytest.fixture
def path(form, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "PIECE_BYTES", 997)
    monkeypatch.setattr(text, "HEAD_BYTES", 997)
    WRITERS[form.__name__](tmp_path / "input")
    return tmp_path / "input"


def test_it_gives_every_row_once_in_order_with_its_origin_and_judges_none(form, path):
    settings = InputSettings(format=form.flags[0], valid="0:")
    with open_source(path, settings) as (source, _):
        batches = list(source.cells(reading_roles(settings)))
    assert type(source) is form and source.description
    assert all(len(cells) and not cells.faults and set(cells.columns) == set(NAMES) for cells in batches)
    found = [cell for cells in batches for cell in as_strings(cells.columns["value"]).to_pylist()]
    assert found == [str(row[2]) for row in ROWS]
    assert (np.diff(np.concatenate([cells.origins.numbers for cells in batches])) == 1).all()
    assert batches[0].origins.place(0).startswith(f"{path}, ")


def test_its_cells_become_the_same_readings(form, path):
    assert readings_of(*read(path, format=form.flags[0], valid="0:")) == GOOD


def test_it_shows_its_first_cells(form, path):
    with open_source(path, InputSettings(format=form.flags[0])) as (source, _):
        assert ["0.5", "1.5"] in [cells[:2] for cells in source.glimpse().values()]


def test_a_file_that_lacks_a_field_is_refused_by_name(form, path):
    with pytest.raises(InputError, match=r"input.*--time-field names 'when'"):
        read(path, format=form.flags[0], time_field="when")


@pytest.mark.parametrize("form", [form for form in FORMATS if form.messages])
def test_messages_give_what_the_file_gives_and_a_broken_one_costs_only_itself(form, path):
    messages = path.read_bytes().splitlines()
    decoder = MessageDecoder(InputSettings(format=form.flags[0], valid="0:"))
    decoded = decoder.decode(records([messages[0][:-5], *messages]))
    assert readings_of(decoded) == GOOD
    assert decoded.rejects["reason"].to_pylist() == ["malformed", "out_of_range"]
