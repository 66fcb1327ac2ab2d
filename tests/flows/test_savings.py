"""The changes store and the counts of savings, against plain loops over the full store."""

import json
import random
from collections import defaultdict
from datetime import timedelta

import pyarrow as pa
import pytest
from support.replays import command
from support.service import START, crash, history, ids, progress, reading, rows, waves, write_devices, write_readings

from spacefluid.cli.savings import costs
from spacefluid.connectors.store.folder import Folder
from spacefluid.connectors.store.sizes import raw_bytes
from spacefluid.connectors.store.upkeep import tidy
from spacefluid.schemas.tables import TIME

CHANGES = ("assignment_changes", "sample_changes", "ticks")


def daily(seed, days=300):
    chance, values = random.Random(seed), dict.fromkeys(ids(12), 20.0)
    for day in range(days):
        for name in values:
            values[name] = round(values[name] + chance.gauss(0, 2), 1)
            # Now and then the whole fleet is silent.
            if chance.random() > 0.15 and day % 50 < 46:
                yield reading(name, START + timedelta(day), values[name])


@pytest.fixture(scope="module", params=["--hold", "--no-hold", "--offsets"])
def stores(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    inputs = write_readings(folder / "r.csv", daily(1)), "--devices", write_devices(folder / "d.csv", ids(12))
    flags = [*inputs, "--tick", "1d", "--tolerance", 5, "--retain", 1, request.param]
    for store in "full", "changes":
        command("replay", *flags, "--store", store, "--out", folder / store)
    return folder / "full", folder / "changes", flags


def by_tick(folder, table):
    grouped = defaultdict(list)
    for row in rows(folder, table):
        grouped[row["tick"]].append(row)
    return grouped


def states(full):
    """Tick by tick: each region's sample, and each device's region and offset."""
    samples = by_tick(full, "samples")
    for tick, members in by_tick(full, "assignments").items():
        regions = {row["region_id"]: (row["value"], row["leader_id"], row["sampled_at"]) for row in samples[tick]}
        yield tick, regions, {row["device_id"]: (row["region_id"], row.get("device_offset")) for row in members}


def rebuilt(changes, *, forgetful):
    """A forgetful reader starts anew at each key frame, as a query does."""
    samples, moves, regions, members = *(by_tick(changes, table) for table in CHANGES[1::-1]), {}, {}
    for tick in rows(changes, "ticks"):
        if tick["key_frame"] and forgetful:
            regions, members = {}, {}
        regions |= {r["region_id"]: (r["value"], r["leader_id"], r["sampled_at"]) for r in samples[tick["tick"]]}
        members |= {r["device_id"]: (r["region_id"], r.get("device_offset")) for r in moves[tick["tick"]]}
        live = {name: place for name, place in members.items() if place[0] is not None}
        yield tick["tick"], {region: regions[region] for region, _ in live.values()}, live


@pytest.mark.parametrize("forgetful", [False, True])
def test_changes_rebuild_every_tick(stores, forgetful):
    full, changes, _ = stores
    assert list(rebuilt(changes, forgetful=forgetful)) == list(states(full))
    assert 3 < sum(tick["key_frame"] for tick in rows(changes, "ticks")) < 30
    assert progress(changes)["assignment_changes"] == len(rows(changes, "assignment_changes"))
    assert not (changes / "assignments").exists()


def test_updates_and_a_deadband_s_messages_are_counted_alike_in_both_stores(stores):
    full, changes, _ = stores
    updates, before, last = 0, {}, {}
    for _, regions, members in states(full):
        updates += sum(before.get(region, [None])[0] != sample[0] for region, sample in regions.items())
        updates += sum(last.get(name) != place for name, place in members.items())
        before, last = regions, last | members
    messages, sent = 0, {}
    for row in rows(full, "assignments"):
        if abs(row["value"] - sent.get(row["device_id"], 1e9)) >= 5:
            messages, sent[row["device_id"]] = messages + 1, row["value"]
    counted = progress(full)["savings"]
    assert (counted["updates"], counted["deadband"]) == (updates, messages)
    assert progress(changes)["savings"] == counted


def test_the_estimate_of_raw_bytes_is_near_the_real_file(stores):
    read = [row for row in rows(stores[0], "assignments") if row["read_at"] >= row["tick"]]
    columns = {name: [row[name] for row in read] for name in ("device_id", "value")}
    real = raw_bytes(pa.table(columns | {"time": pa.array([row["read_at"] for row in read], TIME)}))
    folder = Folder(stores[0])
    estimate = costs(folder.progress(), folder)[-1]
    assert estimate.raw == pytest.approx(real, rel=0.15)
    fleet = ("devices", "links")
    assert estimate.ours == sum(f.stat().st_size for f in stores[0].rglob("*.parquet") if f.parent.name not in fleet)


def test_keep_leaves_a_changes_store_that_still_rebuilds(stores, tmp_path):
    full, _, flags = stores
    command("replay", *flags, "--store", "changes", "--out", tmp_path)
    assert tidy(Folder(tmp_path), keep=timedelta(days=120)).days_dropped > 50
    kept = list(rebuilt(tmp_path, forgetful=False))
    assert kept[-1][0] - kept[0][0] >= timedelta(days=120)
    assert kept == list(states(full))[-len(kept) :]


def test_a_killed_changes_store_ends_with_the_same_rows(tmp_path):
    readings = write_readings(tmp_path / "r.csv", waves(ids(12), range(2000), silence=0.1))
    flags = [readings, "--devices", write_devices(tmp_path / "d.csv", ids(12)), "--tick", "1m", "--tolerance", 5]
    flags += ["--store", "changes", "--offsets", "--snapshot-interval", "1ms"]
    command("replay", *flags, "--out", tmp_path / "calm")
    crash("spacefluid.connectors.store.commits:Commits._publish", 2, "replay", *flags, "--out", tmp_path / "killed")
    command("replay", *flags, "--out", tmp_path / "killed")
    assert history(tmp_path / "killed", CHANGES) == history(tmp_path / "calm", CHANGES)
    assert progress(tmp_path / "killed") == progress(tmp_path / "calm")


@pytest.mark.parametrize("log_format", ["plain", "json"])
def test_the_summary_warns_that_superseded_readings_are_not_bounded(tmp_path, spacefluid, log_format):
    inputs = (
        write_readings(tmp_path / "r.csv", waves(ids(6), range(4))),
        "--devices",
        write_devices(tmp_path / "d", ids(6)),
    )
    flags = "--tick", "2m", "--tolerance", 5, "--log-format", log_format
    said = spacefluid("replay", *inputs, *flags, "--out", tmp_path / "out").stderr
    assert "12 readings were superseded" in said
    if log_format == "json":
        summary = next(line for line in map(json.loads, said.splitlines()) if "costs" in line)
        assert summary["costs"]["samples"]["raw"] == 12
