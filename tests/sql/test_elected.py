"""The audit and the views on what the sampler really elects: no false alarm, and no altered cell missed."""

import math
import random
import shutil
from collections import defaultdict
from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest
from support.history import History, rewrite, stored_rows

from spacefluid.sampler.fleet.topology import build_topology
from spacefluid.sampler.strategies.election import Election
from spacefluid.sampler.strategies.rows import tabulate
from spacefluid.schemas.sampling import TopologySettings
from spacefluid.schemas.times import SECOND, micros
from spacefluid.sql import snapshot
from spacefluid.sql.audit import audit, walk
from spacefluid.sql.rule import StoredRule

RULES = {
    "hold": {"hold": True},
    "no hold": {},
    "fewest": {"fewest": True},
    "diff": {"metric": "diff", "strength": "value"},
    "distance": {"metric": "distance", "tolerance": 150_000.0},
    "mix": {"metric": "mix", "tolerance": 400_000.0, "epsilon": 0.1},
    "classes": {"metric": "classes", "tolerance": 1.2e6, "class_limits": [0, 10], "hop_cost": 1000.0},
}


def elected_history(path, rule):
    """A fleet across the date line that changes every ten ticks, with ties, silences, shared places and a gap."""
    history, chance = History(path, retain=2, **rule), np.random.default_rng(7)
    ids = np.array([f"d{number:02}" for number in range(40)])
    lat, lon = chance.integers(0, 6, 40) / 2, (chance.integers(357, 364, 40) / 2 + 180) % 360 - 180
    values, times = chance.integers(-5, 25, 40).astype(float), np.zeros(40, np.int64)
    election, old_ids, old_links = None, set(), set()
    for step in [*range(25), *range(29, 40)]:
        start = micros(history.time(step))
        if step % 10 == 0:
            present = np.sort(chance.choice(40, 34, replace=False))
            lat[present[0]] += 0.25
            devices = pa.table({"device_id": ids[present], "lat": lat[present], "lon": lon[present]})
            topology = build_topology(devices, None, TopologySettings(neighbours=3))
            links = {(str(ids[present[a]]), str(ids[present[b]])) for a, b in zip(*topology.pairs(), strict=True)}
            history.fleet(step, {row.pop("device_id"): row for row in devices.to_pylist()}, links - old_links)
            history.fleet(step, " ".join(old_ids - set(ids[present])), old_links - links, removed=True)
            old_ids, old_links = set(ids[present]), links
            if election:
                election.move_to(topology)
            else:
                election = Election(topology, StoredRule(**history.settings))
        reporting = present[chance.random(34) < 0.7]
        values[reporting] += chance.integers(-3, 4, len(reporting))
        times[reporting] = start + chance.integers(0, 3600, len(reporting)) * SECOND
        live = times[present] >= start - 2 * 3600 * SECOND
        regions = election.elect(start, np.where(live, values[present], np.nan), times[present])
        history.publish(*(table.to_pylist() for table in tabulate(topology, [regions])))
    for table in ("assignments", "samples", "ticks"):
        rewrite(path, table, row_group_size=300)
    return path


@pytest.fixture(scope="module", params=RULES)
def folder(request, tmp_path_factory):
    return elected_history(tmp_path_factory.mktemp("elected"), RULES[request.param])


@pytest.mark.parametrize("cells", [400, walk.SPAN_CELLS])
def test_the_audit_passes(folder, monkeypatch, cells):
    monkeypatch.setattr(walk, "SPAN_CELLS", cells)
    findings = audit(folder)
    assert (findings.examples, findings.ticks) == ([], 36)
    assert 36 < findings.samples < 0.8 * findings.assignments


def altered(value):
    if isinstance(value, str):
        return "d01" if value != "d01" else "d02"
    return value + (1 if isinstance(value, int) else 0.5 if isinstance(value, float) else timedelta(days=3))


@pytest.mark.parametrize("table", ["assignments", "samples"])
def test_a_change_to_any_column_is_found_in_its_tick(folder, tmp_path, table):
    rows, chance = stored_rows(folder, table), random.Random(0)
    for column in rows[0]:
        place = chance.randrange(len(rows))
        copy = shutil.copytree(folder, tmp_path / column)
        rewrite(copy, table, lambda rows, at=place, name=column: rows[at].update({name: altered(rows[at][name])}))
        assert micros(rows[place]["tick"]) in {breach.tick for breach in audit(copy).examples}, column


def test_errors_moves_and_events_match_a_plain_count(folder):
    samples = {(row["tick"], row["region_id"]): row["value"] for row in stored_rows(folder, "samples")}
    regions, errors = defaultdict(dict), defaultdict(list)
    for row in stored_rows(folder, "assignments"):
        regions[row["tick"]][row["device_id"]] = row["region_id"]
        errors[row["tick"]].append(abs(row["value"] - samples[row["tick"], row["region_id"]]))
    with snapshot(folder) as connection:
        metrics = connection.execute("SELECT tick, rmse, max_error, moves FROM tick_metrics").fetchall()
        events = connection.execute("SELECT tick, event FROM region_events").fetchall()
    assert [tick for tick, *_ in metrics] == sorted(regions)
    alive = 0
    for tick, rmse, max_error, moves in metrics:
        before = regions.get(tick - timedelta(hours=1), {})
        assert moves == sum(before.get(device, region) != region for device, region in regions[tick].items())
        assert rmse == pytest.approx(math.hypot(*errors[tick]) / math.sqrt(len(errors[tick])))
        assert max_error == max(errors[tick])
        alive += events.count((tick, "birth")) - events.count((tick, "death"))
        assert alive == len(set(regions[tick].values()))


@pytest.mark.parametrize(("flags", "moves"), [((), 0.706), (("--metric", "diff", "--strength", "value"), 0.779)])
def test_a_real_fleet(spacefluid, shared, tmp_path, flags, moves):
    fleet = shared / "fleets" / "airbox"
    common = "--devices", fleet / "devices.csv", "--tick", "1h", "--tolerance", 10, "--retain", 0, "--no-hold"
    spacefluid("replay", fleet / "readings.csv.gz", *common, *flags, "--out", tmp_path / "out")
    findings = audit(tmp_path / "out")
    assert (findings.examples, findings.assignments) == ([], 383_904)
    with snapshot(tmp_path / "out") as connection:
        (share,) = connection.execute("SELECT sum(moves) / sum(devices) FROM tick_metrics").fetchone()
    assert share == pytest.approx(moves, abs=0.002)
