"""A small fleet in a field whose true value is known at every place and tick."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from support.replays import command

from spacefluid.field import estimate

START = datetime(2024, 3, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)
SIDE, TICKS = 5, 60
IDS = [f"d{number:02d}" for number in range(SIDE * SIDE)]
Y, X = (axis.astype(float) for axis in np.divmod(np.arange(len(IDS)), SIDE))


def truth(x=X, y=Y, ticks=TICKS):
    """A row for each tick: a wave that crosses the fleet, on a swell that all share."""
    steps = np.arange(ticks)[:, None]
    return 30 + 8 * np.sin(np.asarray(x) / 3 + np.asarray(y) / 5 + steps / 4) + 6 * np.sin(steps / 1.3)


def noisy(values, size=0.3):
    return (values + np.random.default_rng(0).normal(0, size, values.shape)).round(3)


def on_earth(x=X, y=Y, west=11.0):
    """A unit of the plane becomes about a kilometre."""
    return {"lat": 48 + np.asarray(y) / 111.2, "lon": (west + np.asarray(x) / 74.4 + 180) % 360 - 180}


def replayed(folder, values, *flags, devices=None, times=None, **columns):
    """`values` and further columns have a row for each tick. NaN is no reading."""
    folder.mkdir(exist_ok=True)
    ticks, numbers = np.nonzero(~np.isnan(values))
    devices = {"device_id": IDS[: values.shape[1]]} | ({"x": X, "y": Y} if devices is None else devices)
    times = times or [START + tick * HOUR for tick in range(len(values))]
    rows = {"device_id": pa.array(devices["device_id"]).take(numbers), "time": pa.array(times).take(ticks)}
    rows |= {name: column[ticks, numbers] for name, column in ({"value": values} | columns).items()}
    pq.write_table(pa.table(rows), folder / "readings.parquet")
    pq.write_table(pa.table(devices), folder / "devices.parquet")
    flags += ("--tick", "1h") * ("--tick" not in flags) + ("--tolerance", 2) * ("--tolerance" not in flags)
    flags += ("--devices", folder / "devices.parquet") * ("x" not in columns)
    command("replay", folder / "readings.parquet", *flags, "--out", folder / "out")
    return folder / "out"


def cells(rows):
    """The tick and the device of each filled row, as indices."""
    return [(tick - START) // HOUR for tick in rows["tick"].to_pylist()], list(map(IDS.index, rows[1].to_pylist()))


def numbers(rows):
    """The estimate, low and high, with NaN for NULL."""
    return np.array([rows[name].to_numpy() for name in ("estimate", "low", "high")])


BETWEEN = {"x": [0.5, 1.5, 2.4, 3.3], "y": [0.5, 2.5, 1.7, 0.2]}


def at_places(folder, places=BETWEEN, **options):
    return numbers(estimate(folder, places, **options).rows).reshape(3, -1, len(next(iter(places.values()))))


def with_gaps(values):
    values = values.copy()
    values[45:52, 11] = values[10:13, 3] = np.nan
    return values
