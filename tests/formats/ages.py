"""A history with a day or more in each age, and the rows that its views gave when it was recorded."""

import shutil

import pyarrow.parquet as pq
from support import program
from support.service import ids, waves, write_readings

from spacefluid.sql import connect

from .scenarios import device_table

NAME = "aged"
ARCHIVE = f"{NAME}/history.tar.xz"
_RULE = "--tick 1h --tolerance 5 --offsets --above 28 --all-readings --day-zone Asia/Kolkata"
_POLICY = "--pack-after 1d --keep-exact 2d --keep-regions 3d"
_VIEWS = "readings", "reconstructed", "assignments", "samples", "ticks", "daily", "episodes"


def record(folder, release):
    readings = write_readings(folder / "readings.csv", waves(ids(8), range(0, 6 * 24 * 60, 40), silence=0.2))
    (devices := folder / "devices.csv").write_text(device_table(ids(8)))
    done = program.run("replay", readings, "--devices", devices, *f"{_RULE} {_POLICY}".split(), "--out", folder / "out")
    assert done.returncode == 0, done.stderr
    with connect(folder / "out") as db:
        for view in _VIEWS:
            pq.write_table(db.sql(f"FROM {view} ORDER BY ALL").to_arrow_table(), folder / f"{view}.parquet")
    shutil.make_archive(release / ARCHIVE.removesuffix(".tar.xz"), "xztar", folder, owner="root", group="root")


def recorded_and_found(folder):
    """For each view, in the columns that it had then."""
    recorded, found = {}, {}
    with connect(folder / "out") as db:
        for view in _VIEWS:
            rows = pq.read_table(folder / f"{view}.parquet")
            columns = ", ".join(f'"{name}"' for name in rows.column_names)
            recorded[view] = rows.to_pylist()
            found[view] = db.sql(f"SELECT {columns} FROM {view} ORDER BY ALL").to_arrow_table().to_pylist()
    return recorded, found
