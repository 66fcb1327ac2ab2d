import random

import numpy as np
import pyarrow as pa
import pytest

from spacefluid.sampler.fleet.neighbourhoods import Neighbourhoods
from spacefluid.sampler.fleet.topology import build_topology
from spacefluid.schemas.sampling import TopologySettings


@pytest.mark.parametrize("axes", [("x", "y"), ("lat", "lon")])
@pytest.mark.parametrize("cells", [6, 25, 10**6])
def test_edits_give_the_links_of_a_fresh_start_and_few_devices_search(axes, cells):
    """On a coarse grid, most distances are ties and many devices share a place."""
    chance, known, settings, searched = random.Random(cells), Neighbourhoods(), TopologySettings(neighbours=4), []

    def place():
        return [chance.randrange(cells) / cells * 60 for _ in axes]

    places = {f"d{number}": place() for number in range(300)}
    for _ in range(30):
        devices = pa.table([list(places), *map(list, zip(*places.values(), strict=True))], names=["device_id", *axes])
        edited, fresh = build_topology(devices, None, settings, known), build_topology(devices, None, settings)
        assert all(map(np.array_equal, edited.pairs(), fresh.pairs()))
        searched.append(known.searched)
        name = f"d{chance.randrange(400)}"
        places.pop(name, None) if chance.random() < 0.3 else places.update({name: place()})
    assert searched[0] == 300
    assert max(searched[1:]) < 100
