"""How a fleet is cut, and on which worker a tile lands."""

import threading

import bytewax.operators as op
import numpy as np
import pyarrow as pa
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSink, TestingSource, cluster_main
from hypothesis import given
from hypothesis import strategies as st

from spacefluid.flows.runtime.keys import tile_keys
from spacefluid.sampler.fleet.adjacency import adjacency
from spacefluid.sampler.fleet.places import Places
from spacefluid.sampler.fleet.topology import Topology, build_topology
from spacefluid.sampler.tiles.cuts import Cuts
from spacefluid.sampler.tiles.seating import first_tiles
from spacefluid.schemas.errors import InputError
from spacefluid.schemas.settings import ReplaySettings

POINTS = st.lists(st.tuples(st.integers(-5, 5), st.integers(-5, 5)), min_size=1, max_size=60)


@given(POINTS, st.integers(1, 20), st.booleans())
def test_tiles_are_equal_and_a_device_alone_at_its_place_is_found_in_its_own(points, count, on_earth):
    count = min(count, len(points))
    places = Places(*np.array(points, float).T, on_earth)
    cuts, tiles = Cuts.of(places, count)
    assert np.ptp(np.bincount(tiles, minlength=count)) <= 1
    alone = np.array([row for row, point in enumerate(points) if points.count(point) == 1], int)
    assert cuts.find(places, alone).tolist() == tiles[alone].tolist()


def grid(side, **columns):
    number = np.arange(side * side)
    devices = pa.table({"device_id": [f"{each:05d}" for each in number], **columns})
    right, below = number[number % side < side - 1], number[:-side]
    return Topology.from_pairs(devices, np.append(right, below), np.append(right + 1, below + side))


@pytest.mark.parametrize(("has_places", "most_cut"), [(True, 240), (False, 480)])
def test_tiles_are_compact(has_places, most_cut):
    """Sixteen squares cut 240 of the grid's 3,120 links, and sixteen strips about 600."""
    y, x = np.divmod(np.arange(1600.0), 40)
    topology = grid(40, **({"x": x, "y": y} if has_places else {}))
    _, tiles = first_tiles(topology, 16)
    a, b = topology.pairs()
    assert np.bincount(tiles).tolist() == [100] * 16
    assert np.count_nonzero(tiles[a] != tiles[b]) <= most_cut


def test_a_device_without_a_place_joins_a_neighbour():
    y, x = np.divmod(np.arange(100.0), 10)
    _, tiles = first_tiles(grid(10, x=pa.array(x, mask=x + y == 18), y=y), 4)
    assert tiles[99] == tiles[98]


def test_keys_never_change():
    assert tile_keys(3) == tile_keys(4096)[:3] == ["0000023", "0044779", "0012913"]


@pytest.mark.parametrize("workers", [2, 3, 4])
def test_bytewax_gives_each_worker_as_many_tiles(workers):
    flow, seen = Dataflow("placing"), []
    keyed = op.input("keys", flow, TestingSource([(key, None) for key in tile_keys(12)]))
    op.output("out", op.stateful_map("where", keyed, lambda *_: (None, threading.get_ident())), TestingSink(seen))
    cluster_main(flow, [], 0, worker_count_per_proc=workers)
    threads = [dict(seen)[key] for key in tile_keys(12)]
    assert len(set(threads)) == workers
    assert threads == threads[:workers] * (12 // workers)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 40)), max_size=200))
def test_a_large_fleet_s_links_are_listed_as_a_small_one_s_are(pairs):
    a, b = np.array(pairs, np.int32).reshape(-1, 2).T
    expected = Topology.from_pairs(pa.table({"device_id": list(map(str, range(42)))}), a, b)
    starts, neighbours = adjacency(42, a, b)
    assert (starts.tolist(), neighbours.tolist()) == (expected.starts.tolist(), expected.neighbours.tolist())


@pytest.mark.parametrize(("tiles", "most"), [(1, "200,000,000"), (2, "1,000,000,000")])
def test_too_many_links_are_refused_and_tiles_allow_more(tiles, most):
    devices = pa.table({"device_id": list(map(str, range(40_000))), "x": np.arange(40_000), "y": np.zeros(40_000)})
    settings = ReplaySettings(tick="1m", tolerance=1, out="out", tiles=tiles).model_copy(update={"neighbours": 30_000})
    with pytest.raises(InputError, match=f"exceed {most} links"):
        build_topology(devices, None, settings)
