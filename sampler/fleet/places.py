"""Where devices are, and how far apart."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

EARTH_RADIUS = 6_371_008.8  # The mean radius, in metres.


def coordinate_columns(devices: pa.Table) -> tuple[str, str] | None:
    return next((pair for pair in (("lat", "lon"), ("x", "y")) if set(pair) <= set(devices.column_names)), None)


@dataclass(frozen=True)
class Places:
    """Each device's position, NaN where it has none. Devices at one place have equal coordinates."""

    east: np.ndarray
    north: np.ndarray
    on_earth: bool

    @classmethod
    def of(cls, devices: pa.Table) -> "Places | None":
        columns = coordinate_columns(devices)
        if columns is None:
            return None
        first, second = (devices[name].cast(pa.float64()).to_numpy() for name in columns)
        if columns == ("x", "y"):
            return cls(first, second, on_earth=False)
        lon = np.where(second >= 180, second - 360, second)
        return cls(np.where(np.abs(first) == 90, 0.0, lon), first, on_earth=True)

    def missing(self) -> np.ndarray:
        """The devices that have no position."""
        return np.flatnonzero(np.isnan(self.east) | np.isnan(self.north))

    def lengths(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Great-circle metres or plain distance, the same to the last bit in both directions."""
        across, along = np.abs(self.east[a] - self.east[b]), np.abs(self.north[a] - self.north[b])
        if not self.on_earth:
            return np.sqrt(across * across + along * along)
        across = np.minimum(across, 360 - across)
        narrowing = self._cos_lat(a) * self._cos_lat(b)
        haversine = np.sin(np.radians(along) / 2) ** 2 + narrowing * np.sin(np.radians(across) / 2) ** 2
        return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(haversine, 1.0)))

    def points(self, devices: np.ndarray) -> np.ndarray:
        """Points whose straight-line distances rank as lengths do, up to rounding."""
        if not self.on_earth:
            return np.column_stack([self.east[devices], self.north[devices]])
        lon, ring = np.radians(self.east[devices]), self._cos_lat(devices)
        return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(np.radians(self.north[devices]))])

    def along_curve(self, devices: np.ndarray) -> np.ndarray:
        """These devices along a Z-order curve, on which most neighbours in space are close."""
        code = _spread_bits(self.east[devices]) | _spread_bits(self.north[devices]) << 1
        return devices[np.argsort(code << 31 | np.arange(len(devices)))]

    def _cos_lat(self, devices: np.ndarray) -> np.ndarray:
        # Unlike the cosine of 90 degrees, this is exactly 0 at a pole.
        return np.sin(np.radians(90 - np.abs(self.north[devices])))


def _spread_bits(coordinates: np.ndarray) -> np.ndarray:
    """A 16-bit cell number with a zero between its bits. Cells follow quantiles, so a stray device squeezes none."""
    coordinates = np.nan_to_num(coordinates)
    marks = np.sort(coordinates[:: len(coordinates) // 64 + 1])
    bits = np.interp(coordinates, marks, np.linspace(0, 0xFFFF, len(marks))).astype(np.int64) & 0xFFFF
    for shift, mask in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        bits = (bits | bits << shift) & mask
    return bits
