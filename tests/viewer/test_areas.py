import numpy as np
import pyarrow as pa
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from spacefluid.viewer.areas import divide
from spacefluid.viewer.layout import lay_out
from spacefluid.viewer.plane import Plane, place

# A coarse lattice is full of repeated, collinear and cocircular points.
lattice = st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6), st.integers(0, 3)), min_size=1, max_size=40)


@settings(max_examples=60)
@given(lattice, st.sampled_from([1e-4, 1, 1e5]), st.sampled_from([0, 1e4]))
def test_regions_tile_the_footprint_and_hold_their_devices(rows, scale, offset):
    points, region_of = (np.array(rows)[:, :2] + offset) * float(scale), np.array(rows)[:, 2]
    areas = divide(Plane("flat", points))
    regions = areas.of_regions(region_of, 4)
    assert shapely.is_valid(regions).all()
    assert shapely.area(regions).sum() == pytest.approx(areas.footprint.area, rel=1e-6)
    assert shapely.union_all(regions).area == pytest.approx(areas.footprint.area, rel=1e-6)
    assert (shapely.distance(regions[region_of], shapely.points(points)) <= 0.1 * areas.reach).all()
    assert shapely.contains(regions[region_of], shapely.points(areas.sites[: len(points)])).all()


def test_areas_stop_near_the_devices():
    town = np.random.default_rng(0).random((200, 2))
    areas = divide(Plane("flat", np.vstack([town, town + 500, [[-9000, 0]]])))
    assert len(areas.footprint.geoms) == 3
    assert 2 < areas.footprint.area < 5


def test_many_devices_at_one_position_all_get_ground():
    areas = divide(Plane("flat", np.vstack([np.zeros((300, 2)), [[1, 0], [0, 1]]])))
    assert (shapely.area(areas.of_regions(np.arange(302), 302)) > 0).all()


def test_the_poles_are_on_the_map():
    plane = place(pa.table({"lat": [90.0, -90.0, 0.0], "lon": [0.0, 180.0, -180.0]}), np.empty((0, 2), int))
    assert plane.placed.all() and divide(plane).footprint.is_valid


def test_a_layout_keeps_linked_devices_close_and_all_apart():
    grid = [(i, i + step) for i in range(100) for step in (1, 10) if i + step < 100 and (step == 10 or i % 10 < 9)]
    star = [(100, leaf) for leaf in range(101, 120)]
    points = lay_out(125, np.array(grid + star))
    a, b = np.transpose(grid)
    assert np.linalg.norm(points[a] - points[b], axis=1).max() < 2
    assert np.linalg.norm(points[0] - points[99]) > 8
    assert pdist(points).min() > 0.25


@pytest.mark.parametrize(
    "points",
    [
        np.vstack([np.array([11.5, 55.0]) + np.random.default_rng(0).random((100, 2)) * 3e-5, [[0, 0]]]),
        np.repeat(np.random.default_rng(0).random((25, 2)), 4, axis=0) + np.arange(100)[:, None] * 1e-14,
    ],
    ids=["a room and a stray at zero", "positions that differ by rounding"],
)
def test_rounding_costs_no_device_its_ground(points):
    areas = divide(Plane("earth", points))
    sizes = shapely.area(areas.of_regions(np.arange(len(points)), len(points)))
    assert (sizes > 0).all()
    assert sizes.sum() == pytest.approx(areas.footprint.area, rel=1e-5)
