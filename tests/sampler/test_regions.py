import statistics

import numpy as np
import pyarrow as pa
import pytest
from support.arrays import chain, run_tick, scattered

from spacefluid.sampler.strategies.election import Election
from spacefluid.sampler.strategies.rows import tabulate
from spacefluid.schemas.sampling import ElectionSettings
from spacefluid.schemas.tables import ASSIGNMENTS, SAMPLES


@pytest.mark.parametrize("hold", [True, False])
def test_rows_do_not_depend_on_how_ticks_are_batched(hold):
    topology, ticks = scattered(200, 5)
    ticks[2], ticks[3] = np.nan, np.nan_to_num(ticks[3])
    election = Election(topology, ElectionSettings(tolerance=6, hold=hold))
    regions = [election.elect(t, values, np.arange(200) + t) for t, values in enumerate(ticks)]
    assignments, samples = tabulate(topology, regions)
    singly = [tabulate(topology, []), *(tabulate(topology, [each]) for each in regions)]
    assert (assignments, samples) == tuple(pa.concat_tables(parts) for parts in zip(*singly, strict=True))
    assert (assignments.schema, samples.schema) == (ASSIGNMENTS, SAMPLES)
    assert assignments == assignments.sort_by([("tick", "ascending"), ("device_id", "ascending")])
    assert samples == samples.sort_by([("tick", "ascending"), ("leader_id", "ascending")])


@pytest.mark.parametrize(
    "values", [[1, 2, 6], [0.1] * 3, [1e308, 1.5e308, 1.7e308], [-1e308, 0, 1e308], [1e-300, 2e-300, 6e-300]]
)
def test_mean_and_deviation_are_right_at_any_magnitude(values):
    election = Election(chain("abc"), ElectionSettings(tolerance=1.5e308))
    (sample,) = run_tick(election, 0, dict(zip("abc", values, strict=True)))[1]
    assert sample["mean"] == pytest.approx(statistics.mean(values), rel=1e-14, abs=0)
    assert sample["std"] == pytest.approx(statistics.pstdev(values), rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("tick", "name"),
    [(1_488_344_400_000_000, "2017-03-01T05:00:00Z"), (-86_399_750_000, "1969-12-31T00:00:00.250000Z")],
)
def test_a_held_region_is_named_after_its_first_leader_and_tick(tick, name):
    topology = chain("a")
    regions = Election(topology, ElectionSettings(tolerance=1)).elect(tick, np.ones(1), np.array([tick]))
    assert [table["region_id"].to_pylist() for table in tabulate(topology, [regions])] == [[f"a@{name}"]] * 2
