import csv
import re
import shlex
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import duckdb
import numpy as np
import pytest

from spacefluid.cli.savings import costs
from spacefluid.connectors.store.folder import Folder
from spacefluid.lab.history import load_history
from spacefluid.lab.settings import TuneSettings
from spacefluid.lab.simulate import plume_fleet, write_fleet
from spacefluid.lab.tuning.costs import alternatives
from spacefluid.lab.tuning.sweep import Sweep
from spacefluid.lab.tuning.sweep_report import draw_sweep, sweep_table, terminal_plot, verdict
from spacefluid.sampler.rules.bound import Bound
from spacefluid.schemas import InputError

# What tune reports, worked out from the tables that replay writes.
FROM_TABLES = """
    WITH a AS (FROM read_parquet($folder || '/assignments/**/*.parquet')),
         s AS (FROM read_parquet($folder || '/samples/**/*.parquet'))
    SELECT (SELECT count(*) FROM s) AS samples,
           sqrt(avg((a.value - s.value) ** 2)) AS rmse,
           max(abs(a.value - s.value)) AS max_error,
           (SELECT count(*) FROM a JOIN a b ON a.device_id = b.device_id AND b.tick = a.tick + INTERVAL 1 HOUR
            WHERE a.region_id <> b.region_id) AS moves,
           (SELECT count(*) FROM s ANTI JOIN s t
            ON s.region_id = t.region_id AND s.value = t.value AND s.tick = t.tick + INTERVAL 1 HOUR) AS changed_samples
    FROM a JOIN s USING (tick, region_id)
"""


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """A fifth of the readings are lost, and all of six hours."""
    folder, random = tmp_path_factory.mktemp("my fleet"), np.random.default_rng(0)
    devices, readings = plume_fleet(200, 30, 0, timedelta(hours=1), datetime(2025, 1, 1, tzinfo=UTC))
    kept = (table.filter(random.random(200) < 0.8) for hour, table in enumerate(readings) if not 10 <= hour < 16)
    write_fleet(folder, devices, kept)
    return folder


def load(folder, readings="readings.csv", most_ticks=None, **given):
    settings = TuneSettings(**{"devices": folder / "devices.csv", "tick": "1h"} | given)
    return load_history([folder / readings], settings, most_ticks), settings


def write_pair(folder, *readings):
    (folder / "devices.csv").write_text("device_id,x,y\na,0,0\nb,1,0\n")
    (folder / "readings.csv").write_text("\n".join(["device_id,time,value", *readings]))


@pytest.mark.parametrize("rule", [[], ["--fewest"], ["--metric", "diff", "--strength", "value", "--retain", "0"]])
def test_the_suggested_command_gives_the_figures_that_were_promised(spacefluid, fleet, tmp_path, rule):
    inputs = fleet / "readings.csv", "--devices", fleet / "devices.csv", "--tick", "1h", *rule
    own = "--budget=30%", "--csv", "sweep.csv", "--tolerances", "2,8"
    command = shlex.split(spacefluid("tune", *inputs, *own, cwd=tmp_path).stdout.splitlines()[-1])
    spacefluid(*command[1:], cwd=tmp_path)

    tolerance = float(command[command.index("--tolerance") + 1])
    with (tmp_path / "sweep.csv").open() as file:
        (promised,) = (row for row in csv.DictReader(file) if float(row["tolerance"]) == tolerance)
    found = duckdb.sql(FROM_TABLES, params={"folder": str(tmp_path / "regions")}).to_arrow_table().to_pylist()[0]
    assert {name: float(promised[name]) for name in found} == pytest.approx(found)
    assert 0.27 < found["samples"] / int(promised["readings"]) <= 0.3


def printed_costs(output):
    """By method: samples, updates and bytes."""
    rows = re.findall(r"^(\D+?) +([\d,]+) +[\d.]+% +([\d,]+) +[\d.]+% +([\d,]+) +[\d.]+% +\S+$", output, re.MULTILINE)
    return {name: [int(cell.replace(",", "")) for cell in cells] for name, *cells in rows}


@pytest.mark.parametrize(
    ("aim", "rule"),
    [("bytes", ["--fewest", "--strength", "value"]), ("updates", ["--metric=diff", "--no-hold"]), ("samples", [])],
)
def test_an_aim_gives_the_command_of_the_best_mode_and_its_summary_agrees(spacefluid, fleet, tmp_path, aim, rule):
    # One day, since the latest days keep files of their own.
    lines = (fleet / "readings.csv").read_text().splitlines()
    (tmp_path / "day.csv").write_text("\n".join(line for line in lines if "2025-01-02" not in line))
    inputs = tmp_path / "day.csv", "--devices", fleet / "devices.csv", "--tick", "1h", *rule
    output = spacefluid("tune", *inputs, "--tolerances", "4", "--aim", aim).stdout
    spacefluid(*shlex.split(output.splitlines()[-1])[1:], cwd=tmp_path)
    spacefluid("compact", "regions", cwd=tmp_path)

    promised, folder = printed_costs(output), Folder(tmp_path / "regions")
    raw, _, deadband = (promised.pop(name) for name in ("Raw readings", "Rounded readings", "Deadband"))
    assert {"Hold", "--fewest", "--offsets"} <= promised.keys()
    best = min(promised.values(), key=lambda row: row[["samples", "updates", "bytes"].index(aim)])
    samples, updates, size = costs(folder.progress(), folder)
    assert (samples.ours, updates.ours, updates.raw, updates.deadband) == (*best[:2], raw[1], deadband[1])
    assert (size.ours == pytest.approx(best[2], rel=0.05)) == (aim == "bytes")


def test_a_setting_that_no_flag_can_undo_is_named(spacefluid, fleet, tmp_path):
    (tmp_path / "rule.toml").write_text("fewest = true\n")
    inputs = fleet / "readings.csv", "--devices", fleet / "devices.csv", "--tick", "1h"
    done = spacefluid("tune", *inputs, "--config", tmp_path / "rule.toml", "--tolerances", "4", "--aim", "updates")
    assert "First take the setting `fewest` out of your --config file" in done.stdout


def test_with_offsets_a_budget_counts_updates_and_errors_are_the_estimates(fleet):
    history, settings = load(fleet, offsets=True)
    sweep = Sweep(history, settings)
    point = sweep.measure(sweep.tolerance_for(0.2))
    assert 0.18 < point.updates / history.readings <= 0.2
    assert 0.9 * point.tolerance < point.regions.worst < point.tolerance
    assert point.score == Sweep(*load(fleet)).measure(point.tolerance).score


def test_the_score_prefers_neither_singletons_nor_one_region(fleet):
    history, settings = load(fleet, retain=0)
    sweep = Sweep(history, settings)
    tolerances = sweep.telling_tolerances()
    scores = [sweep.measure(tolerance).score for tolerance in tolerances]
    assert 5 <= len(tolerances) <= 10
    assert 0 < np.argmax(scores) < len(scores) - 1
    assert max(sweep.measure(1e-9).score, sweep.measure(1e9).score) < 0.1 < 0.3 < max(scores)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_default_tolerances_follow_the_unit(fleet, unit):
    history, settings = load(fleet)
    plain = Sweep(history, settings).telling_tolerances()
    scaled = Sweep(replace(history, values=history.values * unit), settings).telling_tolerances()
    assert np.log10(scaled[-1] / plain[-1]) == pytest.approx(np.log10(unit), abs=0.2)


def test_with_distance_tolerances_are_metres_and_the_deadband_gets_our_worst_error(fleet):
    sweep = Sweep(*load(fleet, metric="distance"))
    tolerances = sweep.telling_tolerances()
    assert 500 < tolerances[0] < tolerances[-1] < 500_000
    point = sweep.measure(tolerances[1])
    assert 0 < point.deadband.worst < point.regions.worst


def test_a_budget_that_no_tolerance_or_every_tolerance_keeps_is_refused(tmp_path):
    write_pair(tmp_path, "a,2025-01-01T00:00Z,1", "b,2025-01-01T00:00Z,1")
    with pytest.raises(InputError, match=r"no tolerance sends less than 50\.00%"):
        Sweep(*load(tmp_path)).tolerance_for(0.4)
    with pytest.raises(InputError, match="any tolerance keeps"):
        Sweep(*load(tmp_path)).tolerance_for(0.6)


def test_a_budget_finds_the_step_at_which_regions_join(tmp_path):
    write_pair(tmp_path, "a,2025-01-01T00:00Z,1", "b,2025-01-01T00:00Z,11")
    assert Sweep(*load(tmp_path)).tolerance_for(0.5) == 10.1


def test_left_out_readings_are_counted_with_a_first_example(tmp_path):
    good = "a,2025-01-01T00:10Z,1", "a,2025-01-01T00:20Z,2"
    write_pair(tmp_path, *good, "c,2025-01-01T00:00Z,1", "b,2099-01-01T00:00Z,1", "b,2025-01-01T00:00Z,high")
    history, _ = load(tmp_path)
    assert history.refusals.counts == {"unknown_device": 1, "future": 1, "bad_value": 1}
    assert "c is not in the device table" in history.refusals.examples["unknown_device"]
    assert history.readings == 1
    np.testing.assert_equal(history.values, [[2, np.nan]])
    with pytest.raises(InputError, match="no reading can be used"):
        load(tmp_path, valid="50:")


@pytest.mark.parametrize("most_ticks", [1, 11, 25, 26, 10**25])
def test_a_limit_takes_the_earliest_ticks_whatever_the_order_of_rows(fleet, most_ticks):
    header, *rows = (fleet / "readings.csv").read_text().splitlines()
    (fleet / "reversed.csv").write_text("\n".join([header, *reversed(rows)]))
    (whole, _), (part, _) = load(fleet), load(fleet, "reversed.csv", most_ticks)
    np.testing.assert_equal(part.values, whole.values[:most_ticks])
    assert (len(whole.starts), part.cut_short) == (26, most_ticks < 26)


def test_readings_that_carry_coordinates_need_no_device_table(tmp_path):
    rows = [
        f"{name},2025-01-01T00:00Z,{value},45,{9 + value / 10}" for name, value in zip("abc", (1, 2, 9), strict=True)
    ]
    (tmp_path / "readings.csv").write_text("\n".join(["device_id,time,value,lat,lon", *rows]))
    assert Sweep(*load(tmp_path, devices=None)).measure(2).regions.sent == 2


def test_a_fleet_with_links_alone_is_reported_without_a_grid(tmp_path):
    write_pair(tmp_path, "a,2025-01-01T00:00Z,0", "b,2025-01-01T00:00Z,9.9999")
    (tmp_path / "devices.csv").write_text("device_id\na\nb\n")
    (tmp_path / "links.csv").write_text("a,b\nb,a\n")
    sweep = Sweep(*load(tmp_path, links=tmp_path / "links.csv"))
    points = [sweep.measure(1.0), sweep.measure(10.0)]
    last_row = " ".join(sweep_table(points, 2, points[1]).splitlines()[-1].split())
    assert last_row == "> 10 50.0% 7.07 <10 0.000 0.0% 150.0% - - 100.0% 0 0"
    assert "grid" not in terminal_plot(points, 2)
    assert verdict(points[1], 2, None).startswith("No tolerance scores much above chance")
    draw_sweep(points, 2, points[1], tmp_path / "sweep.svg")
    assert "<svg" in (tmp_path / "sweep.svg").read_text()


@pytest.mark.parametrize(
    ("flag", "value", "words"),
    [
        ("--budget", "10", "such as 10%"),
        ("--tolerances", "1,nan", "numbers above 0"),
        ("--aim=bytes", "--metric=distance", "sets no such bound"),
        ("--positions", "latest", "fleets that stand still"),
        ("--plot", "sweep.doc", "must end in"),
        ("--csv", "readings.csv", "one of the input files"),
    ],
)
def test_wrong_flags_are_refused(spacefluid, fleet, flag, value, words):
    done = spacefluid("tune", "readings.csv", "--tick", "1h", flag, value, check=False, cwd=fleet)
    assert done.returncode == 2
    assert words in done.stderr


def test_airbox_gives_the_figures_of_an_independent_implementation(shared):
    history, settings = load(shared / "fleets/airbox", "readings.csv.gz", retain=0, hold=False)
    point = Sweep(history, settings).measure(10)
    assert history.readings == 383_904
    assert point.regions.sent == pytest.approx(49_440, rel=0.002)
    assert point.moves / history.readings == pytest.approx(0.706, abs=0.001)
    assert point.deadband.sent / history.readings == pytest.approx(0.186, abs=0.001)
    simple = alternatives(history, Bound(10))
    assert (simple["raw"].bytes, simple["deadband"].updates) == (pytest.approx(668_000, rel=0.02), 71_360)
    assert 0.14 < simple["rounded"].bytes / simple["raw"].bytes < 0.19
