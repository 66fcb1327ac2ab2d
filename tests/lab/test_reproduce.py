import csv

import numpy as np
import pytest

from spacefluid.lab.experiments import FIGURES, KEYS, paper_figures
from spacefluid.lab.pollution import run_pollution
from spacefluid.lab.published import read_published
from spacefluid.schemas import InputError

HEADER = ",".join(KEYS + FIGURES)
# The authors' row for this experiment, which no seed affects.
GRID_ROW = "grid,gauss,distance,value,45.0,22.7556,15.9368,2.8777,4.1693"


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def write_stations(folder, header="device_id,lat,lon,country"):
    """Three stations 56 km apart in a row. The last is abroad, and the middle one a day later two classes worse."""
    folder.mkdir()
    (folder / "devices.csv").write_text(f"{header}\na,50,8,DE\nb,50.5,8,DE\nc,51,8,NL\n")
    days = {"2005-01-01": (20, 30, 45), "2005-01-02": (20, 101, 45)}
    lines = [f"{name},{day},{value}" for day, values in days.items() for name, value in zip("abc", values, strict=True)]
    (folder / "readings.csv").write_text("\n".join(["device_id,time,value", *lines]))
    return folder


def test_the_five_figures_divide_by_n_minus_one():
    figures = paper_figures(np.array([1, 3, np.nan, 8.0]), np.array([1, 1, -1, 3]))
    assert figures == pytest.approx([2, 1.5, np.sqrt(18), np.sqrt(2) / 2, 1])


def test_the_command_writes_every_table_and_plot(spacefluid, tmp_path):
    out, published = tmp_path / "out", tmp_path / "published.csv"
    published.write_text(f"{HEADER}\n{GRID_ROW}\ngrid,constant,distance,value,40,20.898,0,0,0\n")
    stations = write_stations(tmp_path / "stations")
    said = spacefluid("reproduce", "--seeds", 1, "--out", out, "--published", published, "--pm10", stations).stdout

    lines = (out / "results.csv").read_text().splitlines()
    assert (lines[0], len(lines)) == (HEADER, 145)
    assert GRID_ROW in lines
    assert "grid constant distance value: regions is 49, not 40" in said
    for name in ("results", "regions", "comparison", "dynamic", "pm10"):
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")

    phase_ends = [row for row in rows_of(out / "dynamic.csv") if int(row["round"]) % 100 == 99]
    assert {row["right"] for row in phase_ends if row["protocol"] == "terms"} == {"1.0"}
    assert min(float(row["right"]) for row in phase_ends if row["protocol"] == "printed") < 0.9
    costs = {
        row["protocol"]: row for row in rows_of(out / "messages.csv") if row["metric"] + row["signal"] == "mixgauss"
    }
    printed, terms = costs["printed"], costs["terms"]
    assert int(printed["bytes"]) == 34 * int(printed["rounds"]) > 34_000
    assert float(terms["bytes"]) == pytest.approx(12 + 32 * (float(terms["messages"]) - 1), abs=0.01)


def test_pm10_regions_end_at_borders_and_between_classes(tmp_path):
    figures = run_pollution(write_stations(tmp_path / "stations")).figures
    assert {key: days[:, 0].tolist() for key, days in figures.items()} == {
        ("dist", False): [1, 1],
        ("dist", True): [2, 2],
        ("sigma", False): [1, 3],
        ("sigma", True): [2, 3],
    }


def test_pm10_needs_readings_and_countries(tmp_path):
    with pytest.raises(InputError, match=r"holds none of readings\.csv"):
        run_pollution(tmp_path)
    with pytest.raises(InputError, match="no column country"):
        run_pollution(write_stations(tmp_path / "stations", "device_id,lat,lon,owner"))


def test_published_results_may_come_from_a_spreadsheet(tmp_path):
    clean, saved = tmp_path / "clean.csv", tmp_path / "saved.csv"
    clean.write_text(f"{HEADER}\n{GRID_ROW}\n")
    saved.write_bytes(f"{HEADER.title()}\r\n{GRID_ROW}\r\n,,\r\n".replace(",", ";").replace(".", ",").encode("utf-16"))
    assert read_published(saved) == read_published(clean)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no column deployment"),
        (HEADER, "no rows"),
        (f"{HEADER}\n{GRID_ROW}\n{GRID_ROW}", "line 3: the experiment grid gauss distance value is given twice"),
        (f"{HEADER}\nhex{GRID_ROW}", "line 2: deployment is hexgrid"),
        (f"{HEADER}\ngrid,gauss,diff,value,many", "line 2: regions is many"),
    ],
)
def test_a_wrong_file_of_published_results_is_refused(tmp_path, text, words):
    (path := tmp_path / "published.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_published(path)
