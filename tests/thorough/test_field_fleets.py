"""Estimates of readings that were taken out of real fleets, beside the simple methods."""

from datetime import UTC

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from scipy.spatial import KDTree
from support.field import at_places, numbers, replayed

from spacefluid.field import fill

FLEETS = {"europe": ("value", "--tick", "1d", "--tolerance", 10), "molene": ("temperature", "--tolerance", 1)}


@pytest.fixture(params=FLEETS)
def fleet(request, shared, tmp_path):
    """The values by tick and device, the devices, their points on the globe, and a way to replay other values."""
    (column, *flags), folder = FLEETS[request.param], shared / "fleets" / request.param
    options = pyarrow.csv.ConvertOptions(column_types={"device_id": pa.string()})
    devices, rows = (
        pyarrow.csv.read_csv(folder / name, convert_options=options) for name in ("devices.csv", "readings.csv.gz")
    )
    devices = {name: devices.sort_by("device_id")[name].to_numpy() for name in ("device_id", "lat", "lon")}
    times, ticks = np.unique(rows["time"].to_numpy(), return_inverse=True)
    values = np.full((len(times), len(devices["lat"])), np.nan)
    values[ticks, np.searchsorted(devices["device_id"], rows["device_id"].to_numpy())] = rows[column].to_numpy()
    times = [time.replace(tzinfo=UTC) for time in times.astype("datetime64[us]").tolist()]
    lat, lon = np.radians([devices["lat"], devices["lon"]])
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return values, devices, points, lambda known: replayed(tmp_path, known, *flags, devices=devices, times=times)


def judge(true, found, simple, share):
    had = ~np.isnan(true + found[0] + sum(simple))
    assert had.sum() > 0.95 * (~np.isnan(true)).sum()
    ours, *others = (np.abs(each - true)[had].mean() for each in (found[0], *simple))
    assert ours <= share * min(others)
    assert 0.85 <= ((found[1] <= true) & (true <= found[2]))[had].mean() <= 0.95


@pytest.mark.filterwarnings("ignore:All-NaN")
def test_gaps(fleet):
    values, _, points, replay = fleet
    known, steps, random = values.copy(), np.arange(len(values)), np.random.default_rng(2)
    line = known.copy()
    for device, series in enumerate(known.T):
        for length in (3, 12, 48):
            series[(start := random.integers(1, len(series) - length)) : start + length] = np.nan
        if (has := ~np.isnan(series)).any():
            line[:, device] = np.interp(steps, steps[has], series[has])
    middle, gaps = np.nanmedian(known[:, KDTree(points).query(points, 9)[1]], axis=2), np.isnan(known)
    judge(values[gaps], numbers(fill(replay(known)).rows), [line[gaps], middle[gaps]], 0.7)


def test_a_fifth_of_the_devices(fleet):
    values, devices, points, replay = fleet
    hidden = np.arange(len(points)) % 5 == 0
    known, simple = np.where(hidden, np.nan, values), []
    for row in known:
        distances, nearest = KDTree(points[~np.isnan(row)]).query(points[hidden], 8)
        around = row[~np.isnan(row)][nearest]
        simple.append([np.average(around, 1, distances**-2.0), np.median(around, 1)])
    found = at_places(replay(known), {name: column[hidden] for name, column in devices.items()})
    judge(values[:, hidden], found, np.swapaxes(simple, 0, 1), 1)
