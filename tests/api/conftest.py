import csv

import pytest
from support.api import serving_api
from support.replays import command
from support.service import ids, waves, write_readings

ODD_ID = '=1+1, "d\'é" & co'
STORES = {"full": (), "changes": ("--store", "changes", "--offsets")}


@pytest.fixture(scope="session")
def odd_id():
    return ODD_ID


@pytest.fixture(scope="session")
def folders(tmp_path_factory):
    """40 ticks of a minute, across midnight, of a 6 by 4 grid with gaps. One device is stuck, and has an odd id."""
    scratch = tmp_path_factory.mktemp("api")
    names = {name: ODD_ID if name == "d014" else name for name in ids(24)}
    with (scratch / "devices.csv").open("w") as file:
        rows = [(name, 48 + index // 6 / 150, 11 + index % 6 / 100) for index, name in enumerate(names.values())]
        csv.writer(file).writerows([("device_id", "lat", "lon"), *rows])
    quoted = '"' + ODD_ID.replace('"', '""') + '"'
    readings = [
        reading | ({"device_id": quoted, "value": 90} if reading["device_id"] == "d014" else {})
        for reading in waves(names, range(40), silence=0.1)
    ]
    given = write_readings(scratch / "readings.csv", readings), "--devices", scratch / "devices.csv"
    for store, flags in STORES.items():
        settings = "--tick", "1m", "--tolerance", 8, "--retain", 0, "--unit", "ppb", "--above", 28
        command("replay", *given, *settings, *flags, "--out", scratch / store)
    return scratch


@pytest.fixture(scope="module", params=STORES)
def served(request, folders):
    with serving_api(folders / request.param) as api:
        yield api, folders / request.param


@pytest.fixture(scope="module")
def api(folders):
    with serving_api(folders / "full") as client:
        yield client
