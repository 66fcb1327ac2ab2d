"""The ground that each device stands for.

A device's cell is the part of the plane nearer to it than to any other (its Voronoi cell), and a region's area is
its members' cells, cut to the fleet's footprint. Cells and footprint depend on positions alone, so they are made
once for a fleet and serve all its ticks. Cells are held as their dual, the Delaunay triangles: a cell's corners are
the circumcentres of the triangles around its device. Four far points enclose the fleet, so that every cell is
closed and a single device, or a straight line of them, needs no special case.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from ..sampler.fleet.extent import bulk
from .plane import Box, Plane, box_around

# In reaches: the footprint fills gaps that a disc of this radius cannot enter.
_CLOSING = 2.5
_ROUNDING = 0.6
_FAN_RING = 32
_LONE_REACH = {"earth": 0.02, "flat": 1.0, "schematic": 1.0}


@dataclass(frozen=True)
class Areas:
    """`sites` has a row for each device (NaN if it has no position), and then the four far points.

    `triangles` are anticlockwise rows of `sites`, and `corners` their circumcentres.
    """

    sites: np.ndarray
    triangles: np.ndarray
    corners: np.ndarray
    footprint: shapely.Geometry
    reach: float
    frame: Box

    def of_regions(self, region_of: np.ndarray, count: int) -> np.ndarray:
        """Each region's area, given each device's region (-1 for none). Empty if no member has a position."""
        owners, corners = self.triangles.ravel(), np.repeat(self.corners, 3, axis=0)
        order = np.argsort(owners, kind="stable")
        cells = np.full(len(self.sites), None, dtype=object)
        shapely.multipoints(corners[order], indices=owners[order], out=cells)
        cells = shapely.convex_hull(cells)
        members = np.argsort(region_of, kind="stable")
        groups = np.split(members, np.searchsorted(region_of[members], np.arange(count)))[1:]
        # Snapping closes the hairline gaps that rounding leaves between cells.
        areas = np.array([shapely.union_all(cells[group], grid_size=self.reach * 1e-9) for group in groups])
        shapely.prepare(self.footprint)
        for index in np.flatnonzero(~shapely.contains(self.footprint, areas) & ~shapely.is_empty(areas)):
            areas[index] = shapely.intersection(areas[index], self.footprint)
        return areas


def divide(plane: Plane) -> Areas:
    """The plane must hold at least one device with a position."""
    placed = np.flatnonzero(plane.placed)
    points = plane.points[placed]
    core = bulk(np.unique(points, axis=0))
    # Positions that differ only by rounding count as one.
    reach = _reach(core) if np.ptp(core, axis=0).max() > np.abs(core).max() * 1e-9 else _LONE_REACH[plane.kind]
    _, first, position_of = np.unique((points / reach).round(4), axis=0, return_index=True, return_inverse=True)
    positions = points[first]
    left, bottom, right, top = box_around(positions, 4 * _CLOSING * reach + np.ptp(positions, axis=0).max() / 10)
    far = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    sites = np.vstack([np.full_like(plane.points, np.nan), far])
    sites[placed] = _fan_out(positions, position_of, reach)

    triangles = _triangulate(sites)
    corners = _circumcentres(sites[triangles])
    footprint = _footprint(sites, triangles, corners, reach)
    return Areas(sites, triangles, corners, footprint, reach, box_around(core, reach))


def _reach(positions: np.ndarray) -> float:
    """How far a device's area extends: by the fleet's mean spacing, but not across the void between far clusters."""
    # The sensors of one station must not pass for a dense fleet.
    grain = np.ptp(positions, axis=0).max() / 5000
    positions = np.unique((positions / grain).round(), axis=0) * grain
    distances = np.asarray(KDTree(positions).query(positions, k=min(len(positions), 4))[0])[:, [1, -1]]
    spacing = np.sqrt(np.ptp(positions, axis=0).prod() / len(positions))
    if spacing:
        # A fleet along roads or coasts occupies little of its box.
        occupied = np.unique((positions - positions.min(axis=0)) // (1.5 * spacing), axis=0)
        spacing *= min(1.5**2 * len(occupied) / len(positions), 1) ** 0.25
    typical, sparse = np.median(distances[:, 0]), np.quantile(distances[:, 1], 0.9)
    return float(max(min(0.6 * spacing, 2 * sparse), 0.75 * typical, 0.3 * np.median(distances[:, 1])))


def _fan_out(positions: np.ndarray, position_of: np.ndarray, reach: float) -> np.ndarray:
    """Devices at one position step onto a tiny circle, which gives each a slice of the cell."""
    sharing = np.bincount(position_of)
    order = np.argsort(position_of, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.repeat(np.cumsum(sharing) - sharing, sharing)
    count = sharing[position_of]
    room = np.minimum(np.asarray(KDTree(positions).query(positions, k=2)[0])[:, 1], reach)[position_of]
    radius = np.where(count > 1, 0.1 * room * (rank // _FAN_RING + 1) / np.ceil(count / _FAN_RING), 0)
    angle = 2 * np.pi * rank / np.minimum(count, _FAN_RING)
    # GEOS triangulates wrongly when points are exactly in line, so all get a nudge too small to see.
    nudge = np.random.default_rng(0).uniform(-1e-4, 1e-4, (len(room), 2)) * room[:, None]
    return positions[position_of] + nudge + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def _triangulate(sites: np.ndarray) -> np.ndarray:
    """By GEOS, because Qhull loses a building's devices to rounding once one stray lies at 0°, 0°."""
    used = np.flatnonzero(np.isfinite(sites[:, 0]))
    shapes = shapely.get_parts(shapely.delaunay_triangles(shapely.multipoints(sites[used])))
    corners = shapely.get_coordinates(shapely.orient_polygons(shapes)).reshape(-1, 4, 2)[:, :3]
    return used[KDTree(sites[used]).query(corners)[1]]


def _circumcentres(triangles: np.ndarray) -> np.ndarray:
    b, c = triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]
    across = (b * b).sum(axis=1, keepdims=True) * c - (c * c).sum(axis=1, keepdims=True) * b
    twice_area = (b[:, 0] * c[:, 1] - b[:, 1] * c[:, 0])[:, None]
    offset = np.column_stack([across[:, 1], -across[:, 0]])
    return triangles[:, 0] + np.divide(offset, 2 * twice_area, out=np.zeros_like(b), where=twice_area != 0)


def _footprint(sites: np.ndarray, triangles: np.ndarray, corners: np.ndarray, reach: float) -> shapely.Geometry:
    """Discs of one reach, with narrow gaps closed.

    A triangle whose circumcircle is smaller than a grown disc is covered by its three discs. So only the devices of
    the other triangles need a disc, which in a big fleet is its rim.
    """
    grown = (1 + _CLOSING) * reach
    covered = np.linalg.norm(corners - sites[triangles[:, 0]], axis=1) < 0.9 * grown
    covered &= (triangles < len(sites) - 4).all(axis=1)
    rim = np.unique(triangles[~covered])
    discs = shapely.buffer(shapely.points(sites[rim[rim < len(sites) - 4]]), grown, quad_segs=12)
    inside = shapely.coverage_union_all(shapely.polygons(sites[triangles[covered]]))
    swollen = shapely.union_all([shapely.make_valid(inside), shapely.union_all(discs)]).simplify(reach / 200)
    # A pinhole would grow into a round gap that draws the eye for no reason.
    holes = [shapely.Polygon(ring) for part in shapely.get_parts(swollen) for ring in part.interiors]
    swollen = shapely.union_all([swollen, *(hole for hole in holes if hole.area < (reach / 2) ** 2)])
    # Shrinking a little too far and growing back takes off the spikes between discs that almost meet.
    core = swollen.difference(_along_edge(swollen, (_CLOSING + _ROUNDING) * reach)).simplify(reach / 200)
    return core.union(_along_edge(core, _ROUNDING * reach)).simplify(reach / 500)


def _along_edge(shape: shapely.Geometry, width: float) -> shapely.Geometry:
    """All within `width` of the shape's edge. In pieces, because one buffer takes quadratic time on a long edge."""
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(shape))]
    pieces = [shapely.LineString(ring[at : at + 33]) for ring in rings for at in range(0, len(ring) - 1, 32)]
    return shapely.union_all(shapely.buffer(pieces, width, quad_segs=12))
