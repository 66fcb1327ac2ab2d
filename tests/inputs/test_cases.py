"""Runs the files in cases/."""

import pyarrow as pa
import pytest
from support.inputs import cases, read, readings_of, rejects_of

from spacefluid.connectors.fleet.devices import read_devices
from spacefluid.connectors.fleet.links import read_links
from spacefluid.connectors.io import text
from spacefluid.connectors.io.text import read_text
from spacefluid.schemas import InputError
from spacefluid.schemas.inputs import FleetSettings

READINGS = [["Zürich", "2024-03-01T05:00:00Z", 31.5], ["007", "2024-03-14T16:30:00Z", -1234.25]]
DEVICES = {"device_id": ["Zürich", "007"], "lat": [47.376, -33.9], "lon": [8.5417, -180.0]}


@pytest.fixture
def file(case, tmp_path):
    path = tmp_path / "input"
    path.write_bytes(case["text"].encode(case.get("saved_as", "utf-8")))
    return path


def refusal(function, *arguments, **settings):
    with pytest.raises(InputError) as caught:
        function(*arguments, **settings)
    assert str(arguments[0]) in str(caught.value) and "\n" not in str(caught.value)
    return str(caught.value)


@cases("readings")
def test_readings(case, file, said, either_path):
    if "error" in case:
        assert case["error"] in refusal(read, file, **case.get("settings", {}))
        return
    batches = read(file, **case.get("settings", {}))
    assert readings_of(*batches) == case.get("readings", READINGS)
    assert rejects_of(*batches) == case.get("rejects", [])
    assert sum(batch.filtered for batch in batches) == case.get("filtered", 0)
    assert case.get("says", "") in said.text


@cases("devices")
def test_devices(case, file, either_path):
    settings = FleetSettings(**case.get("settings", {}))
    if "error" in case:
        assert case["error"] in refusal(read_devices, file, settings)
    else:
        # TOML has no null, so nan stands for it.
        columns = case.get("columns", DEVICES | case.get("also", {}))
        expected = pa.table({name: pa.array(cells, from_pandas=True) for name, cells in columns.items()})
        assert read_devices(file, settings).equals(expected)


@cases("links")
def test_links(case, file):
    devices = pa.table({"device_id": ["007", "V12", "Zürich"]})
    if "error" in case:
        assert case["error"] in refusal(read_links, file, devices)
    else:
        assert read_links(file, devices).to_pydict() == {"a": ["Zürich", "007"], "b": ["007", "V12"]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("piece", [5, 2**21])
def test_a_file_of_settings(tmp_path, monkeypatch, encoding, line_end, piece):
    monkeypatch.setattr(text, "PIECE_BYTES", piece)
    written = '# für Zürich\ntick = "1h"\n\nunit = "µg/m³"\n'
    (tmp_path / "s.toml").write_bytes(written.replace("\n", line_end).encode(encoding))
    assert read_text(tmp_path / "s.toml") == written


@pytest.mark.parametrize("header", ["a,b\n", "upstream,downstream\n", ""])
def test_devices_may_be_called_as_the_columns_are(tmp_path, header):
    (tmp_path / "links.csv").write_text(f"{header}b,c\na,b\n")
    links = read_links(tmp_path / "links.csv", pa.table({"device_id": ["a", "b", "c"]}))
    assert links.to_pydict() == {"a": ["b", "a"], "b": ["c", "b"]}
