import duckdb
import numpy as np
import pyarrow as pa
import pytest

from spacefluid.sampler.time.grid import TickGrid
from spacefluid.schemas.times import DAY, SECOND
from spacefluid.sql.ticks import grid_facts

HOUR = 3600 * SECOND


@pytest.mark.parametrize(
    ("length", "zone"),
    [(HOUR, "UTC"), (DAY, "-08:00"), (HOUR, "Asia/Kolkata"), (DAY, "America/Havana"), (2 * HOUR, "Europe/Rome")],
)
def test_the_views_have_the_ticks_of_the_flow(length, zone):
    grid = TickGrid(length, zone)
    changes = np.array([era[0] for era in grid.eras[1:]], np.int64)
    anywhen = np.random.default_rng(1).integers(-100 * 365 * DAY, 200 * 365 * DAY, 500)
    times = np.concatenate([anywhen, changes - 1, changes, changes + HOUR, grid.start(anywhen), grid.end(changes) - 1])
    database, facts = duckdb.connect(), grid_facts(grid)
    database.execute(f"CREATE MACRO number_at(micros) AS {facts['tick_number']}")
    database.execute(f"CREATE MACRO start_of(number) AS {facts['tick_start']}")
    database.register("times", pa.table({"time": times}))
    rows = database.sql("SELECT number_at(time) AS n, start_of(n) AS start FROM times").fetchnumpy()
    assert rows["n"].tolist() == grid.number(times).tolist()
    assert rows["start"].tolist() == grid.start(times).tolist()
    assert database.sql("SELECT start_of(number_at((SELECT NULL::BIGINT)))").fetchall() == [(None,)]
