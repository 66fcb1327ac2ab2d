import csv
from contextlib import ExitStack

import pytest
from support.browser import HOSTILE, LAPTOP, chromium, visiting
from support.service import ids, waves, write_readings

from spacefluid.viewer import write_report


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def visit(browser):
    with ExitStack() as tabs:
        yield lambda address, screen=LAPTOP: tabs.enter_context(visiting(browser, address, screen))


@pytest.fixture
def visit_report(visit, tmp_path):
    def open_report(folder, screen=LAPTOP, **options):
        write_report(folder, tmp_path / "map.html", **options)
        return visit((tmp_path / "map.html").as_uri(), screen)

    return open_report


@pytest.fixture(scope="session")
def replayed(spacefluid, tmp_path_factory):
    """40 ticks of a 6 by 6 grid, with gaps. One sensor reads far too high, and it has a hostile id."""
    scratch = tmp_path_factory.mktemp("replayed")
    names = {name: HOSTILE if name == "d014" else name for name in ids(36)}
    with (scratch / "devices.csv").open("w") as file:
        rows = [(name, 48 + index // 6 / 150, 11 + index % 6 / 100) for index, name in enumerate(names.values())]
        csv.writer(file).writerows([("device_id", "lat", "lon"), *rows])
    readings = [
        reading | {"device_id": names[reading["device_id"]]} | ({"value": 90} if reading["device_id"] == "d014" else {})
        for reading in waves(names, range(40), silence=0.04)
    ]
    folder = scratch / "<b>out & $policy"
    flags = "--tick", "1m", "--tolerance", 8, "--retain", 0, "--unit", "<i>ppb</i>", "--out", folder
    spacefluid(
        "replay", write_readings(scratch / "readings.csv", readings), "--devices", scratch / "devices.csv", *flags
    )
    return folder
