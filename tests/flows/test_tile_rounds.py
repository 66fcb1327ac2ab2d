"""One tile's rounds against the engine that is keyed by device, and against the settled election."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.arrays import HOUR, START, as_array, topology_of
from support.reference import fleets, rules
from support.service import rows

from spacefluid.connectors.store.fleets import Fleet
from spacefluid.connectors.store.folder import Folder
from spacefluid.flows.items import Closed
from spacefluid.flows.plan import Plan
from spacefluid.flows.replay import replay
from spacefluid.flows.runtime.interruption import Interruption
from spacefluid.flows.steps.elect import Electing
from spacefluid.sampler.moving.linking import unlinked
from spacefluid.sampler.time.ticks import Tick
from spacefluid.schemas.settings import ReplaySettings

RULES = st.one_of(
    rules(),
    rules(("band", "diff", "mix"), ("agreement", "value")).map(lambda rule: rule | {"period": 6.0}),
    rules(("band", "diff"), ("agreement", "value")).map(lambda rule: rule | {"relative": 0.4}),
)


def flow(folder=Path(), **given):
    return ReplaySettings(tick="1h", retain=0, devices=folder / "devices.csv", out=folder / "out", **given)


def tick_of(hour, values, places=None):
    return Tick(START + hour * HOUR, values, np.full(len(values), START + hour * HOUR), len(values), 0, places)


def elect(engine, settings, topology, ticks):
    fleet = Fleet(1, topology, topology.ids, np.arange(len(topology), dtype=np.int32))
    plan = Plan(settings.model_copy(update={"engine": engine}), Folder(settings.out))
    plan.shards[0].fleets = {1: fleet}
    [group] = Electing(plan, 0, None).handle([Closed(0, 1, ticks)])
    return group.rows


def assert_same_regions(settings, topology, ticks):
    rounds, settled = (elect(engine, settings, topology, ticks) for engine in ("rounds", "settled"))
    assert (rounds["assignments"], rounds["samples"]) == (settled["assignments"], settled["samples"])


@given(fleets(), RULES)
def test_a_tile_has_the_settled_rows_even_in_a_tick_with_no_reading(fleet, rule):
    topology = topology_of(fleet)
    ticks = [tick_of(hour, as_array(topology, tick)) for hour, tick in enumerate([*fleet.ticks, {}])]
    assert_same_regions(flow(**rule), topology, ticks)


@pytest.mark.parametrize("metric", ["band", "mix"])
def test_a_tile_of_moving_devices_has_each_ticks_own_links(metric):
    random = np.random.default_rng(0)
    fleet = unlinked(pa.table({"device_id": [f"d{number:02}" for number in range(60)]}))
    ticks = [tick_of(hour, random.integers(0, 9, 60).astype(float), random.random((60, 2))) for hour in range(4)]
    assert_same_regions(flow(tolerance=3, metric=metric, hold=False, positions="latest"), fleet, ticks)


@settings(max_examples=25)
@given(fleets().filter(lambda fleet: all(fleet.ticks)), RULES)
def test_a_tile_counts_the_rounds_and_messages_of_the_engine_keyed_by_device(fleet, rule):
    with tempfile.TemporaryDirectory() as scratch:
        folder, topology = Path(scratch), topology_of(fleet)
        pyarrow.csv.write_csv(fleet.device_table(), folder / "devices.csv")
        pyarrow.csv.write_csv(fleet.link_table(), folder / "links.csv")
        pyarrow.parquet.write_table(fleet.reading_table(), folder / "readings.parquet")
        keyed = flow(folder, engine="rounds", key_by_device=True, links=folder / "links.csv", **rule)
        replay([folder / "readings.parquet"], keyed, Interruption())
        written = {table: rows(keyed.out, table) for table in ("ticks", "assignments")}
    ticks = [tick_of(hour, as_array(topology, tick)) for hour, tick in enumerate(fleet.ticks)]
    tile = elect("rounds", keyed, topology, ticks)
    for table, names in ("ticks", ["rounds", "messages"]), ("assignments", ["device_id", "leader_id", "path_error"]):
        assert tile[table].select(names).to_pylist() == [{name: row[name] for name in names} for row in written[table]]
