"""Estimates together with the other features, against the truth that made them."""

import tarfile
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from support.api import serving_api
from support.field import (
    BETWEEN,
    HOUR,
    IDS,
    START,
    TICKS,
    X,
    Y,
    at_places,
    cells,
    noisy,
    numbers,
    replayed,
    truth,
    with_gaps,
)

from spacefluid.connectors.store.folder import Folder
from spacefluid.connectors.store.upkeep import tidy
from spacefluid.field import estimate, estimate_grid, fill
from spacefluid.schemas.errors import InputError
from spacefluid.schemas.settings import AgeSettings
from spacefluid.sql import snapshot

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]


def test_nothing_crosses_a_barrier(tmp_path):
    true = np.where(X < 2, truth(), 200 - truth()[::-1])
    devices = {"x": X, "y": Y, "Bank": np.where(X < 2, "west", "east")}
    folder = replayed(tmp_path, with_gaps(noisy(true)), "--barrier", "bank", devices=devices)
    places = {"x": [1.4, 1.4, 1.6, 1.4], "y": [2.0] * 4, "bank": [None, "east", None, "north"]}
    value = at_places(folder, places)[0]
    assert (value[:, 0] < 50).all()
    assert (value[:, 1:3] > 150).all()
    assert np.isnan(value[:, 3]).all()
    grid = estimate_grid(folder, 0.25).rows
    assert np.array_equal(numbers(grid)[0] < 50, grid["x"].to_numpy() < 1.5)
    rows = fill(folder).rows
    assert np.abs(numbers(rows)[0] - true[cells(rows)]).max() < 1.5


def test_directions_go_round_the_circle(tmp_path):
    def turned(values):
        return (3 * values - 90) % 360

    folder = replayed(tmp_path, with_gaps(turned(noisy(truth()))), "--period", 360, "--tolerance", 10)
    rows = fill(folder).rows
    for (value, low, high), true in ((numbers(rows), truth()[cells(rows)]), (at_places(folder), truth(**BETWEEN))):
        assert ((value >= 0) & (value < 360)).all()
        assert np.abs((value - turned(true) + 180) % 360 - 180).max() < 5
        assert ((value - low) % 360 < (high - low) % 360).all()
        assert ((high - low) % 360 < 15).all()
    assert (low > high).any()


def test_estimates_keep_to_the_valid_range_on_local_days_in_tiles(tmp_path):
    first = datetime(2024, 3, 1, tzinfo=ZoneInfo("Europe/Rome"))
    days = [(first + timedelta(days=day)).astimezone(UTC) for day in range(TICKS)]
    flags = "--valid", "25:35", "--tick", "1d", "--day-zone", "Europe/Rome", "--tiles", 2
    folder = replayed(tmp_path, with_gaps(noisy(truth()).clip(25, 35)), *flags, times=days)
    rows = fill(folder).rows
    assert rows["tick"].to_pylist() == days[10:13] + days[45:52]
    for found in (numbers(rows), at_places(folder, start=days[31] + HOUR)):
        assert (found.min(), found.max()) == (25, 35)
    assert found.shape[1] == TICKS - 31


def test_devices_that_move_and_join(tmp_path):
    x, y = X + np.arange(TICKS)[:, None] / 4, np.tile(Y, (TICKS, 1))
    values = with_gaps(noisy(truth(x, y)))
    values[:30, 7] = np.nan
    folder = replayed(tmp_path, values, "--positions", "latest", "--retain", 0, x=x, y=y)
    assert cells(fill(folder).rows) == ([10, 11, 12, *range(45, 52)], [3] * 3 + [11] * 7)
    value = at_places(folder, {"x": [16.0], "y": [2.5]})[0]
    assert np.isnan(value[:5]).all()
    assert np.abs(value - truth([16.0], [2.5]))[50:].max() < 1


def test_links_serve_a_fleet_without_coordinates(tmp_path):
    (tmp_path / "links.csv").write_text("a,b\n" + "".join(f"{a},{b}\n" for a, b in pairwise(IDS)))
    folder = replayed(tmp_path, with_gaps(noisy(truth())), "--links", tmp_path / "links.csv", devices={})
    rows = fill(folder).rows
    assert np.abs(numbers(rows)[0] - truth()[cells(rows)]).max() < 1.5
    with pytest.raises(InputError, match="need coordinates"):
        estimate(folder, BETWEEN)


def test_a_changes_store_has_wide_intervals_and_no_gaps(tmp_path):
    folder = replayed(tmp_path, noisy(truth()), "--store", "changes", "--tolerance", 6)
    _, low, high = at_places(folder)
    assert ((low <= truth(**BETWEEN)) & (truth(**BETWEEN) <= high)).mean() > 0.9
    with pytest.raises(InputError, match="--store changes"):
        fill(folder)


def test_packing_changes_nothing_and_rounding_widens_the_intervals(tmp_path):
    true = 30 + (noisy(truth()) - 30) / 4
    folder = replayed(tmp_path, with_gaps(true), "--tolerance", 4)
    filled, between = fill(folder).rows, at_places(folder)
    tidy(Folder(folder), ages=AgeSettings(pack_after="0d"), idle=True)
    assert fill(folder).rows.equals(filled)
    assert np.array_equal(at_places(folder), between)
    with serving_api(folder) as api:
        [exact] = api.rows("estimate", x=1.5, y=2.5, at=START.isoformat())
        tidy(Folder(folder), ages=AgeSettings(keep_exact="0d", keep_regions="0d"), idle=True)
        [rounded] = api.rows("estimate", x=1.5, y=2.5, at=START.isoformat())
    assert exact["high"] - exact["low"] < 1 < 3.9 < rounded["high"] - rounded["low"]
    rows = fill(folder).rows
    assert cells(rows) == cells(filled)
    for (_, low, high), hidden in (numbers(rows), true[cells(rows)]), (at_places(folder), 22.5 + truth(**BETWEEN) / 4):
        assert ((low <= hidden) & (hidden <= high)).mean() >= 0.9


def test_each_signal_has_a_field_of_its_own(tmp_path):
    (tmp_path / "signals.toml").write_text("[signals.value]\n[signals.double]\n")
    values = with_gaps(noisy(truth()))
    folder = replayed(tmp_path, values, "--config", tmp_path / "signals.toml", double=2 * values)
    with pytest.raises(InputError, match="a folder for each signal"):
        fill(folder)
    with serving_api(folder) as api:
        [row] = api.rows("estimate", x=1.5, y=2.5, signal="double")
    assert row["estimate"] == pytest.approx(2 * at_places(folder / "value")[0, -1, 1])


@pytest.mark.parametrize("release", ["0.1.0/hold-edited", "410c973/moving-latest"])
def test_a_released_history(release, tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "formats" / "releases" / f"{release}.tar.xz") as archive:
        archive.extractall(tmp_path)
    folder = min(tmp_path.rglob("spacefluid.json")).parent
    with snapshot(folder) as database:
        expected = database.sql(
            """SELECT epoch_us(tick), device_id FROM ticks
            JOIN devices ON NOT removed AND from_tick <= tick AND tick < coalesce(to_tick, 'infinity')
            ANTI JOIN (FROM readings WHERE NOT late) USING (tick, device_id) ORDER BY ALL"""
        ).fetchall()
    rows = fill(folder).rows
    assert list(zip(rows["tick"].cast("int64").to_pylist(), rows["device_id"].to_pylist(), strict=True)) == expected
    assert expected
