"""Where the simulated air-quality devices stand: Sicily, roughly drawn, with more devices in its towns."""

import numpy as np
from numpy.typing import NDArray

# fmt: off
# Latitude and longitude, clockwise from the Strait of Messina. Good to a few kilometres.
_COAST = np.array([
    (38.26, 15.63), (38.19, 15.55), (38.04, 15.45), (37.85, 15.28), (37.73, 15.20), (37.61, 15.16), (37.50, 15.08),
    (37.31, 15.09), (37.25, 15.18), (37.16, 15.18), (37.08, 15.28), (37.00, 15.25), (36.90, 15.13), (36.80, 15.08),
    (36.70, 15.11), (36.74, 14.85), (36.77, 14.64), (36.80, 14.50), (36.89, 14.44), (37.00, 14.35), (37.07, 14.25),
    (37.12, 14.05), (37.11, 13.94), (37.18, 13.73), (37.30, 13.53), (37.35, 13.39), (37.51, 13.08), (37.59, 12.91),
    (37.58, 12.68), (37.66, 12.59), (37.80, 12.45), (37.92, 12.49), (38.02, 12.53), (38.06, 12.62), (38.15, 12.74),
    (38.02, 12.87), (38.04, 13.01), (38.17, 13.11), (38.19, 13.31), (38.11, 13.37), (38.09, 13.52), (37.97, 13.70),
    (37.97, 13.83), (38.03, 14.02), (38.00, 14.35), (38.06, 14.63), (38.15, 14.76), (38.16, 14.92), (38.11, 15.08),
    (38.20, 15.25), (38.23, 15.43), (38.28, 15.53),
])

# Latitude, longitude and relative size.
_TOWNS = {
    "Palermo": (38.10, 13.34, 10), "Catania": (37.52, 15.06, 8), "Messina": (38.19, 15.53, 4),
    "Siracusa": (37.08, 15.26, 3), "Trapani": (38.01, 12.56, 2), "Marsala": (37.80, 12.48, 2),
    "Agrigento": (37.32, 13.59, 2), "Gela": (37.09, 14.25, 2), "Ragusa": (36.92, 14.72, 3),
    "Caltanissetta": (37.49, 14.06, 2), "Enna": (37.56, 14.28, 1), "Sciacca": (37.53, 13.09, 1),
    "Cefalù": (38.01, 14.02, 1), "Milazzo": (38.17, 15.24, 1),
}
# fmt: on

_CENTRE = np.array([37.5, 14.0])
KILOMETRES_PER_DEGREE = np.array([111.2, 111.2 * np.cos(np.radians(_CENTRE[0]))])
_SHARE_IN_TOWNS = 0.45


def to_kilometres(degrees: NDArray[np.float64]) -> NDArray[np.float64]:
    """Rows of latitude and longitude, as kilometres north and east of the island's centre."""
    return (degrees - _CENTRE) * KILOMETRES_PER_DEGREE


TOWN_NAMES = tuple(_TOWNS)
TOWN_PLACES = to_kilometres(np.array([town[:2] for town in _TOWNS.values()]))
TOWN_SIZES = np.array([town[2] for town in _TOWNS.values()], dtype=np.float64)
TOWN_RADII = 3.0 * np.sqrt(TOWN_SIZES)


def scatter_devices(count: int, random: np.random.Generator) -> NDArray[np.float64]:
    """A row of latitude and longitude for each device, on land, to about a metre."""
    places = np.empty((count, 2))
    in_town = random.random(count) < _SHARE_IN_TOWNS
    town = random.choice(len(TOWN_SIZES), count, p=TOWN_SIZES / TOWN_SIZES.sum())
    at_sea = np.arange(count)
    while len(at_sea):
        near = town[at_sea]
        urban = _CENTRE + random.normal(TOWN_PLACES[near], TOWN_RADII[near, None]) / KILOMETRES_PER_DEGREE
        rural = random.uniform(_COAST.min(axis=0), _COAST.max(axis=0), urban.shape)
        places[at_sea] = np.where(in_town[at_sea, None], urban, rural).round(5)
        at_sea = at_sea[~_on_land(places[at_sea])]
    return places


def _on_land(places: NDArray[np.float64]) -> NDArray[np.bool_]:
    """A ray to the east crosses the coast an odd number of times."""
    lat, lon = np.ascontiguousarray(places.T)
    inside = np.zeros(len(places), dtype=np.bool_)
    for (lat_a, lon_a), (lat_b, lon_b) in zip(_COAST, np.roll(_COAST, 1, axis=0), strict=True):
        if lat_a != lat_b:
            crossing = lon_a + (lat - lat_a) * ((lon_b - lon_a) / (lat_b - lat_a))
            inside ^= ((lat_a > lat) != (lat_b > lat)) & (lon < crossing)
    return inside
