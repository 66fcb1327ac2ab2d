import csv
import gzip
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
import rasterio
from support.field import TICKS, numbers, on_earth, truth
from support.replays import command

from spacefluid.field import fill
from spacefluid.field.grid import Grid
from spacefluid.sampler.fleet.places import Places
from spacefluid.schemas.errors import InputError

pytestmark = pytest.mark.slow


def test_fill_writes_its_rows_and_tells_of_its_trial(history, tmp_path, capsys):
    command("fill", history, "--out", tmp_path / "new" / "gaps.parquet", "--level", "80%")
    rows, trial = fill(history, level=0.8)
    assert pq.read_table(tmp_path / "new" / "gaps.parquet").equals(rows)
    said = capsys.readouterr().out
    for words in ("a straight line", "median", f"{trial.error:.3f} ppb", f"80% intervals held {trial.held:.1%}"):
        assert words in said
    assert f"{rows['estimate'].null_count} with too little history" in said


def test_places_are_read_as_people_save_them_and_stay_text(history, tmp_path):
    text = 'Name;Place ID;Latitude;Longitude\r\nx;"=Süd, 1";48,009;11,02\r\nx;007;0;0\r\n'
    (tmp_path / "places.csv").write_text(text, "utf-16")
    command("estimate", history, "--places", tmp_path / "places.csv", "--out", tmp_path / "at.csv.gz")
    with gzip.open(tmp_path / "at.csv.gz", "rt", encoding="utf-8") as file:
        header, near, far, *rest = csv.reader(file)
    assert header == ["tick", "place_id", "estimate", "low", "high", "reason"]
    assert near[:2] == ["2024-03-01T00:00:00Z", "'=Süd, 1"]
    assert float(near[3]) < truth([1.49], [1.0])[0, 0] < float(near[4])
    assert far[1:] == ["007", "", "", "", "too_far"]
    assert len(rest) == 2 * TICKS - 2


def test_a_geotiff_has_the_grid_at_its_coordinates(history, tmp_path):
    for name in ("grid.parquet", "grid.tif"):
        flags = "--grid", 500, "--at", "2024-03-01T21:30+01:00", "--bbox", "10.8,48,11.05,48.03"
        command("estimate", history, *flags, "--out", tmp_path / name)
    rows = pq.read_table(tmp_path / "grid.parquet")
    lat, lon = rows["lat"].to_numpy(), rows["lon"].to_numpy()
    with rasterio.open(tmp_path / "grid.tif") as raster:
        assert (raster.crs.to_epsg(), raster.descriptions) == (4326, ("estimate", "low", "high"))
        assert raster.tags()["tick"] == "2024-03-01T20:00:00Z"
        assert np.allclose(np.array(list(raster.sample(zip(lon, lat, strict=True)))).T, numbers(rows), equal_nan=True)
        assert Places(lon, lat, True).lengths(np.array([0, 0]), np.array([1, raster.width])) == pytest.approx(500, 0.01)
    assert 0 < rows["estimate"].null_count < len(rows)
    assert np.abs(numbers(rows)[0] - truth((lon - 11) * 74.4, (lat - 48) * 111.2)[20])[lon > 11].mean() < 0.5


def test_a_grid_crosses_the_date_line_and_leaves_out_strays():
    fleet = on_earth(west=179.98)
    grid = Grid.over(Places(np.append(fleet["lon"], 0), np.append(fleet["lat"], 0), True), 900)
    [(_, cells)] = grid.strips()
    assert (grid.columns, grid.rows) == (5, 5)
    assert set(np.sign(cells.places.east)) == {-1, 1}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fill --out a.txt", "ends in .parquet"),
        ("fill --out a.tif", "only `estimate --grid`"),
        ("fill --out HISTORY/assignments/new/a.parquet", "among the tables"),
        ("fill --out a.csv --level 1", "--level is '1'"),
        ("fill --out a.csv --level nan", "--level is 'nan'"),
        ("fill --out a.csv --from 2030-01-01", "no tick in that span; it runs from 2024-03-01T00:00:00Z"),
        ("estimate --out a.csv", "either --places FILE or --grid"),
        ("estimate --out a.csv --grid 0", "above 0"),
        ("estimate --out a.csv --grid 0.01", "the most is 25,000,000"),
        ("estimate --out a.csv --grid 9 --bbox 48,11,49,110", "WEST,SOUTH,EAST,NORTH"),
        ("estimate --out a.csv --grid 9 --at 2020-01-01", "no tick at 2020-01-01"),
        ("estimate --out a.tif --grid 9 --to 2030-01-01", "holds one tick"),
        ("estimate --out a.csv --places places.csv", "line 2: lat is 480"),
        ("estimate --out a.csv --places places.csv --encoding none", "--encoding is 'none'"),
        ("estimate --out places.csv --places places.csv", "would overwrite"),
    ],
)
def test_refusals_leave_no_file(history, tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "places.csv").write_text("id,lat,lon\na,480,11\n")
    name, *flags = (word.replace("HISTORY", str(history)) for word in arguments.split())
    with pytest.raises(InputError, match=words):
        command(name, history, *flags)
    assert [file.name for file in tmp_path.iterdir()] == ["places.csv"]


def test_a_geotiff_without_the_extra_gets_the_command_that_installs_it(history, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"pip install 'spacefluid\[geotiff\]'"):
        command("estimate", history, "--grid", 500, "--out", tmp_path / "a.tif")
