"""Region counts on real fleets, against figures from a separate implementation in plain Python."""

import duckdb
import numpy as np
import pytest
from support.arrays import real_fleet

from spacefluid.sampler import sample

SETTINGS = {"airbox": ("1h", 10), "europe": ("1d", 10), "highways": ("5m", 8)}


def sampled(shared, name, **settings):
    readings, devices, links = real_fleet(shared / "fleets" / name)
    tick, tolerance = SETTINGS[name]
    return sample(readings, devices, links=links, tick=tick, tolerance=tolerance, retain=0, **settings)


@pytest.mark.parametrize(
    ("name", "paper", "band"), [("airbox", 84_467, 49_440), ("europe", 12_795, 6_994), ("highways", 67_255, 44_154)]
)
def test_region_counts_without_hold(shared, name, paper, band):
    assert len(sampled(shared, name, metric="diff", strength="value").samples) == pytest.approx(paper, rel=0.005)
    assert len(sampled(shared, name, hold=False).samples) == pytest.approx(band, rel=0.005)


@pytest.mark.parametrize(
    ("name", "share", "churn"), [("airbox", 0.151, 0.174), ("europe", 0.126, 0.241), ("highways", 0.104, 0.091)]
)
def test_hold_saves_samples_changes_and_moves(shared, name, share, churn):
    assignments, samples, _ = sampled(shared, name)
    db = duckdb.connect()
    db.register("assignments", assignments)
    db.register("samples", samples)
    step = f"tick - interval '{SETTINGS[name][0]}'"
    moves, unchanged = db.sql(f"""select
        (select count(*) from assignments now join assignments was
         on was.device_id = now.device_id and was.tick = now.{step} where was.region_id <> now.region_id),
        (select count(*) from samples now join samples was using (region_id, leader_id, value)
         where was.tick = now.{step})""").fetchall()[0]
    assert len(samples) / len(assignments) <= share
    assert (len(samples) - unchanged + moves) / len(assignments) <= 1.05 * churn


@pytest.mark.parametrize(
    ("name", "best_peer", "lower_bound"), [("airbox", 945, 679), ("europe", 293, 221), ("highways", 266, 205)]
)
def test_fewest_beats_every_peer(shared, name, best_peer, lower_bound):
    _, counts = np.unique(sampled(shared, name, fewest=True).samples["tick"].to_numpy(), return_counts=True)
    regions = counts[np.linspace(0, len(counts) - 1, 20).round().astype(int)].sum()
    assert lower_bound <= regions <= min(best_peer - 1, 1.3 * lower_bound)


@pytest.mark.parametrize(
    ("name", "deadband", "share"), [("airbox", 71_360, 0.61), ("europe", 17_277, 0.64), ("highways", 30_212, 0.84)]
)
def test_offsets_keep_the_bound_in_sql_with_fewer_updates_than_a_deadband(shared, name, deadband, share):
    assignments, samples, _ = sampled(shared, name, offsets=True)
    db = duckdb.connect()
    db.register("assignments", assignments)
    db.register("samples", samples)
    worst, updates = db.sql("""select
        (select max(abs(a.value - (s.value + device_offset)))
         from assignments a join samples s using (tick, region_id)),
        (select count(*) from (from samples
            qualify value is distinct from lag(value) over (partition by region_id order by tick)))
        + (select count(*) from (from assignments qualify (region_id, device_offset)
            is distinct from lag((region_id, device_offset)) over (partition by device_id order by tick)))
        """).fetchall()[0]
    assert worst < SETTINGS[name][1]
    assert updates <= share * deadband
