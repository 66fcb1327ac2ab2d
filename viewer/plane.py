"""Where devices lie on the flat map."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa

from ..sampler.fleet.extent import unwrap
from .layout import lay_out

# Mercator has no poles; this is where web maps end.
_LAST_LATITUDE = 85.05

Box = tuple[float, float, float, float]


@dataclass(frozen=True)
class Plane:
    """A point for each device, NaN where it has no position.

    `earth` is Mercator in degrees, where x passes ±180 if that keeps a fleet on the date line in one piece.
    `flat` is x/y as given. `schematic` is laid out from the links, and its lengths mean nothing.
    """

    kind: Literal["earth", "flat", "schematic"]
    points: np.ndarray

    @property
    def placed(self) -> np.ndarray:
        return np.isfinite(self.points.sum(axis=1))


def place(devices: pa.Table, links: np.ndarray) -> Plane:
    """`links` holds pairs of row numbers in `devices`."""
    if (degrees := _coordinates(devices, "lon", "lat")) is not None:
        return Plane("earth", to_mercator(np.column_stack([unwrap(degrees[:, 0]), degrees[:, 1]])))
    if (points := _coordinates(devices, "x", "y")) is not None:
        return Plane("flat", points)
    return Plane("schematic", lay_out(len(devices), links))


def places_of(devices: pa.Table) -> np.ndarray | None:
    """The coordinates as they were given: lon and lat, or else x and y."""
    degrees = _coordinates(devices, "lon", "lat")
    return _coordinates(devices, "x", "y") if degrees is None else degrees


def to_mercator(degrees: np.ndarray) -> np.ndarray:
    latitude = np.radians(np.clip(degrees[:, 1], -_LAST_LATITUDE, _LAST_LATITUDE))
    return np.column_stack([degrees[:, 0], np.degrees(np.arcsinh(np.tan(latitude)))])


def to_degrees(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points[:, 0], np.degrees(np.arctan(np.sinh(np.radians(points[:, 1]))))])


def box_around(points: np.ndarray, margin: float) -> Box:
    (left, bottom), (right, top) = points.min(axis=0) - margin, points.max(axis=0) + margin
    return float(left), float(bottom), float(right), float(top)


def _coordinates(devices: pa.Table, *names: str) -> np.ndarray | None:
    if not all(name in devices.column_names and pa.types.is_floating(devices[name].type) for name in names):
        return None
    points = np.column_stack([devices[name].to_numpy() for name in names])
    return points if np.isfinite(points).all(axis=1).any() else None
