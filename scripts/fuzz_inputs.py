"""Fuzzes the input parsers, guided by coverage. Needs `pip install atheris`.

    python scripts/fuzz_inputs.py /tmp/corpus -max_total_time=600

The first three bytes of an input choose the parser, the settings and the size of a file's pieces. It is a failure if
anything but InputError is raised, if an input takes 20 seconds, if a result is not valid, or if columns and
one-by-one decoding disagree. The input that failed is saved beside the corpus; pass its path to run it again.

numba cannot compile instrumented code, so the JSON kernel runs as Python: its branches guide the fuzzer, and an index
past an array's end raises. With NUMBA_DISABLE_JIT=0 it runs compiled, as in the product, and gives no guidance.
"""

import logging
import os
import sys
import tempfile
import tomllib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import atheris
import numpy as np
import pyarrow as pa

IS_COMPILED = os.environ.setdefault("NUMBA_DISABLE_JIT", "1") == "0"
UNINSTRUMENTED = ["spacefluid.connectors.formats.json.scan"] if IS_COMPILED else []

with atheris.instrument_imports(include=["spacefluid"], exclude=UNINSTRUMENTED):
    from spacefluid.connectors.files.guess import guess_settings
    from spacefluid.connectors.files.readings import read_readings
    from spacefluid.connectors.files.sources import all_cells
    from spacefluid.connectors.fleet.devices import read_devices
    from spacefluid.connectors.fleet.links import read_links
    from spacefluid.connectors.fleet.positions import devices_from_readings
    from spacefluid.connectors.formats.registry import open_source
    from spacefluid.connectors.io import text
    from spacefluid.connectors.kafka.decoder import MessageDecoder
    from spacefluid.sampler.readings import convert as columns
    from spacefluid.sampler.readings.batches import Decoded
    from spacefluid.sampler.readings.notes import forget_notes
    from spacefluid.schemas import InputError
    from spacefluid.schemas.inputs import FleetSettings, InputSettings
    from spacefluid.schemas.records import Records

SETTINGS = [
    InputSettings.model_validate(given)
    for given in (
        {},
        {"timezone": "Europe/Rome", "missing": "-999", "valid": "-100:2000"},
        {"decimal": "comma", "encoding": "gbk", "time_format": "%d/%m/%Y %H:%M"},
        {"format": "senml"},
        {"format": "wide"},
        {"format": "keyed"},
        {"id_field": "a+b", "time_field": "year+month+day+hour", "value_part": 1, "scale": 0.1, "zone_field": "tz"},
        {"where": "kind=pm25", "time_format": "excel"},
        {"id_field": "sensor.id", "time_field": "at[0]", "value_field": "data.pm"},
        {"value_field": "max(data[?kind=='pm25'].value)", "readings_field": "rows"},
        {"id_from_key": True, "time_from_record": True},
    )
]
FLEETS = FleetSettings(), FleetSettings(duplicates="last", links=Path("links.csv"), encoding="cp932")
PIECES = 2**21, 2**21, 64, 7
MESSAGES = (
    b'{"device_id": "V1", "time": "2024-03-01T05:00:00.5+01:00", "value": 31.5, "kind": "pm25"}',
    b'[{"id":7,"ts":1709269200123,"v":"1,5"},{"id":"Z\\u00fc","ts":1709269200.25,"v":NaN}]',
    b'{"sensor": {"id": 1}, "at": ["2024-10-27 02:30", 2], "data": {"pm": -1e3}}',
    b'{"id": "a", "rows": [{"t": "Fri, 01 Mar 2024 5:00 PM GMT", "data": [{"kind": "pm25", "value": 1}]}]}',
    b'[{"bn": "a:", "bt": 1.7e9, "bv": 1, "n": "b", "v": 2}, {"t": -5, "vs": "x"}]',
    b"31.5",
)
FILE = Path(tempfile.mkdtemp()) / "input"


def contents(batches: list[Decoded]) -> tuple[list[object], ...]:
    readings, rejects = [], []
    for batch in batches:
        batch.device_id.validate(full=True)
        batch.rejects.validate(full=True)
        assert np.isfinite(batch.value).all() and not batch.device_id.null_count
        origins = batch.refuse(np.arange(len(batch)), "late", "").to_pylist()
        readings += zip(batch.device_id.to_pylist(), batch.time.tolist(), batch.value.tolist(), origins, strict=True)
        rejects += batch.rejects.to_pylist()
    return readings, rejects, [sum(batch.filtered for batch in batches)]


def both_ways(decode: Callable[[], list[Decoded]]) -> None:
    columns.FEW = 1
    as_columns = contents(decode())
    columns.FEW = sys.maxsize
    assert as_columns == contents(decode())


def try_input(data: bytes) -> None:
    if len(data) < 3:
        return
    parser, settings, body = data[0] % 6, SETTINGS[data[1] % len(SETTINGS)], data[3:]
    text.PIECE_BYTES, fleet = PIECES[data[2] % len(PIECES)], FLEETS[data[1] % len(FLEETS)]
    forget_notes()
    with suppress(InputError):
        if parser < 2:
            values = pa.array([None, *body.split(b"\x1e")], pa.binary())
            numbers = np.arange(len(values))
            records = Records("topic", 0, numbers, numbers * 10**12 - 1, values, values)
            both_ways(lambda: [MessageDecoder(settings).decode(records)])
            return
        FILE.write_bytes(body)
        if parser == 2:
            both_ways(lambda: list(read_readings([FILE], settings)))
        elif parser == 3:
            read_devices(FILE, fleet).validate(full=True)
        elif parser == 4:
            text.read_text(FILE)
            read_links(FILE, pa.table({"device_id": ["Zürich", "007", "V12"]})).validate(full=True)
        else:
            with open_source(FILE, settings) as (source, _):
                guess_settings(source.glimpse(), bool(source.messages), settings, partial(all_cells, [FILE]))
            devices_from_readings([FILE], settings, fleet).validate(full=True)


def plant_seeds(corpus: Path) -> None:
    """The tests' cases, and a message for each of the settings."""
    seeds = [
        bytes([0, number, 0]) + b"\x1e".join([message] * 2) for message in MESSAGES for number in range(len(SETTINGS))
    ]
    cases = Path(__file__).parents[1] / "tests" / "inputs" / "cases"
    for name, parsers in (("readings", (2, 5)), ("devices", (3,)), ("links", (4,))):
        for case in tomllib.loads((cases / f"{name}.toml").read_text("utf-8")).values():
            body = case["text"].encode(case.get("saved_as", "utf-8"))
            seeds += [bytes([parser, 0, piece]) + body for parser in parsers for piece in (0, 3)]
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    target = Path(sys.argv[1])
    if not target.is_file():
        plant_seeds(target)
    logging.disable()
    options = ["-timeout=20", "-max_len=2048", f"-artifact_prefix={target.parent}/"]
    atheris.Setup([sys.argv[0], *options, *sys.argv[1:]], try_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
