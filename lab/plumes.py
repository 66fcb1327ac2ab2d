"""Simulated PM2.5 in µg/m³: a calm background, haze over towns, drifting plumes, noise and failing sensors.

A tick's values depend only on the seed and the tick's number, so a stream can start anywhere and never end.
The weather moves by the tick, whatever a tick's length, and a day has 24 of them.
"""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy.spatial import KDTree

from . import island

# Where plumes start, and the compass bearing along which each tends to drift.
_SOURCES = island.to_kilometres(np.array([(37.75, 15.00), (37.20, 14.10), (38.02, 12.80)]))
_BEARINGS = np.radians([278.0, 100.0, 130.0])
_PLUME_LIFE = 36
_DEVICES_PER_FAILURE = 5000
_LAYOUT_KILOMETRES = 200
_NOISE = 1.1
_BIAS = 0.9
# The least and greatest radius of a moving device's loop, and time to go round it.
_LOOP_KILOMETRES, _LOOP_TICKS = (0.5, 4.0), (12, 48)


class AirQuality:
    """The air over Sicily. `failing` lists the rows of `devices` whose sensors cannot be trusted.

    A `layout` of devices with x and y is stretched over the island. Without one, devices are scattered on land.
    """

    def __init__(self, count: int, seed: int, layout: pa.Table | None = None) -> None:
        self._seed = seed
        random = np.random.default_rng([seed, 0])
        if layout is None:
            self.devices, places = _on_island(count, random)
        else:
            square = np.column_stack([layout["y"], layout["x"]])
            self.devices, places = layout, (square / (square.max() or 1) - 0.5) * _LAYOUT_KILOMETRES
        self._stand_at(places)
        self._bias = random.normal(0, _BIAS, count)
        self.failing = random.choice(count, min(count // 20, max(2, count // _DEVICES_PER_FAILURE)), replace=False)

    def _stand_at(self, places: NDArray[np.float64]) -> None:
        self._north, self._east = np.ascontiguousarray(places.T)
        self._haze = np.zeros(len(places))
        for (north, east), size, radius in zip(island.TOWN_PLACES, island.TOWN_SIZES, island.TOWN_RADII, strict=True):
            squared = (self._north - north) ** 2 + (self._east - east) ** 2
            self._haze += 3.0 * np.sqrt(size) * np.exp(-squared / (2 * radius**2))

    def values(self, step: int) -> NDArray[np.float64]:
        random = np.random.default_rng([self._seed, 1, step])
        background = 11 + 2.0 * np.sin(self._east / 70 + step / 17) * np.cos(self._north / 60 - step / 29)
        rush_hours = 1 - 0.35 * np.cos(2 * np.pi * (step - 2) / 12)
        air = background + self._haze * rush_hours + sum(self._plume(source, step) for source in range(len(_SOURCES)))
        values = air + self._bias + random.normal(0, _NOISE, len(air))
        stuck, erratic = self.failing[::2], self.failing[1::2]
        values[stuck] = 88.0
        values[erratic] += random.uniform(25, 60, len(erratic))
        return np.maximum(values, 0).round(1)

    def _plume(self, source: int, step: int) -> NDArray[np.float64]:
        """A cloud that leaves its source, spreads and fades, to be followed by another on a new course."""
        generation, age = divmod(step + 7 + source * _PLUME_LIFE // len(_SOURCES), _PLUME_LIFE)
        random = np.random.default_rng([self._seed, 2, source, generation])
        bearing = _BEARINGS[source] + random.uniform(-0.4, 0.4)
        speed, height = random.uniform(2.2, 3.0), random.uniform(55, 80)
        north, east = self._north - _SOURCES[source, 0], self._east - _SOURCES[source, 1]
        along = north * np.cos(bearing) + east * np.sin(bearing) - speed * age
        across = east * np.cos(bearing) - north * np.sin(bearing)
        width = 8 + 0.22 * age
        shape = np.exp(-((along / (1.8 * width)) ** 2 + (across / width) ** 2) / 2)
        return height * np.sin(np.pi * (age + 0.5) / _PLUME_LIFE) * shape


class MovingAirQuality(AirQuality):
    """Each device rides a loop of its own, which starts at its place in `devices`, and reads the air where it is."""

    def __init__(self, count: int, seed: int) -> None:
        super().__init__(count, seed)
        random = np.random.default_rng([seed, 3])
        self._start = np.column_stack([self.devices["lat"], self.devices["lon"]])
        self._radius, self._bearing = random.uniform(*_LOOP_KILOMETRES, (count, 1)), random.uniform(0, 2 * np.pi, count)
        self._turn = random.choice([-2 * np.pi, 2 * np.pi], count) / random.uniform(*_LOOP_TICKS, count)

    def places(self, step: int) -> NDArray[np.float64]:
        """A row of latitude and longitude for each device, to about a metre."""
        now, first = self._bearing + self._turn * step, self._bearing
        ridden = self._radius * np.column_stack([np.cos(now) - np.cos(first), np.sin(now) - np.sin(first)])
        return (self._start + ridden / island.KILOMETRES_PER_DEGREE).round(5)

    def values(self, step: int) -> NDArray[np.float64]:
        self._stand_at(island.to_kilometres(self.places(step)))
        return super().values(step)


def _on_island(count: int, random: np.random.Generator) -> tuple[pa.Table, NDArray[np.float64]]:
    degrees = island.scatter_devices(count, random)
    places = island.to_kilometres(degrees)
    numbers = np.strings.zfill(np.arange(1, count + 1).astype(np.str_), len(str(count)))
    columns = {
        "device_id": pa.array(np.strings.add("air-", numbers), pa.string()),
        "lat": degrees[:, 0],
        "lon": degrees[:, 1],
        "town": pa.array(island.TOWN_NAMES).take(KDTree(island.TOWN_PLACES).query(places)[1]),
    }
    return pa.table(columns), places
