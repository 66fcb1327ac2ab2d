"""Holds a history, as its public views show it, against the oracle."""

from bisect import bisect
from collections import defaultdict
from datetime import timedelta

from pairs.oracle import accepted, bound, distance, parts, truths
from pairs.world import ROUNDING

from spacefluid.sql import connect
from spacefluid.sql.audit import audit

# For sums that the oracle takes in another order.
_SLACK = 1e-9
_VIEWS = ("reconstructed", "samples", "ticks", "devices", "links")


def views_of(folder, rule):
    with connect(folder) as db:
        names = (*_VIEWS, "episodes") if rule.above else _VIEWS
        return {name: db.sql(f"FROM {name} ORDER BY ALL").to_arrow_table().to_pylist() for name in names}


def assert_same_views(found, expected):
    for name, rows in expected.items():
        assert len(found[name]) == len(rows), f"{name} has {len(found[name])} rows, not {len(rows)}"
        for row, wanted in zip(found[name], rows, strict=True):
            assert all(_is_same(row[column], cell) for column, cell in wanted.items()), f"{name}: {row} != {wanted}"


def _is_same(cell, wanted):
    both_floats = isinstance(cell, float) and isinstance(wanted, float)
    return abs(cell - wanted) <= _SLACK * max(1, abs(wanted)) if both_floats else cell == wanted


def judge(world, rule, folder, views):
    expected, rows, samples = truths(world, rule), _by_tick(views["reconstructed"]), _by_tick(views["samples"])
    assert sorted(rows) == sorted(expected)
    assert {row["tick"]: row["devices"] for row in views["ticks"] if row["devices"]} == {
        tick: len(truth.values) for tick, truth in expected.items()
    }
    links, tiles = _InForce(views["links"], "a", "b"), _InForce(views["devices"], "device_id")
    for tick, truth in expected.items():
        assert sorted(row["device_id"] for row in rows[tick]) == sorted(truth.values), tick
        assert set(links.at(tick)) == truth.links, tick
        for row in rows[tick]:
            _judge_device(world.case, rule, row, truth.values[row["device_id"]])
        tile_of = {name: row.get("spacefluid_tile") for (name,), row in tiles.at(tick).items()}
        assert tile_of.keys() == truth.fleet, tick
        _judge_regions(rule, rows[tick], samples[tick], expected, tile_of)
    _judge_ages(world, rows)
    if world.case.store == "full":
        _judge_days(world, rule, folder, expected)
    found = {(row["tick"], row["episode_id"]): set(row["members"]) for row in views.get("episodes", ())}
    assert found == {(tick, name): over for tick, truth in expected.items() for name, over in truth.episodes.items()}
    assert bool(found) == bool(rule.above)
    findings = audit(folder)
    assert findings.ticks and not findings.examples


def _judge_device(case, rule, row, value):
    if case.store == "full":
        assert distance(rule, row["value"], value) <= row["rounding"] + _SLACK, row
    if row["region_id"] is None:
        assert (row["estimate"], row["sample"]) == (row["value"], None), row
    else:
        assert distance(rule, row["estimate"], value) < bound(rule, value) + _SLACK, row
    assert rule.valid[0] <= row["estimate"] <= rule.valid[1], row


def _judge_regions(rule, rows, samples, expected, tile_of):
    members = defaultdict(set)
    for row in rows:
        members[row["region_id"]].add(row["device_id"])
    assert sorted(sample["region_id"] for sample in samples) == sorted(members.keys() - {None})
    for sample in samples:
        region, leader = members[sample["region_id"]], sample["leader_id"]
        assert len(parts(region, expected[sample["tick"]].links)) == 1, sample
        assert leader in region and sample["size"] == len(region), sample
        assert len({tile_of[name] for name in region}) == 1, sample
        then = expected[max(tick for tick in expected if tick <= sample["sampled_at"])]
        reported = [then.values[leader]] + [then.retained[leader]] * (sample["tick"] > sample["sampled_at"])
        assert min(distance(rule, sample["value"], value) for value in reported) <= _SLACK, sample


def _judge_days(world, rule, folder, expected):
    """`daily` counts the ticks in which a device reported, and `readings` may have to hold every reading."""
    reported, own = defaultdict(set), set()
    for reading in accepted(world, rule):
        tick = world.ticks[bisect(world.ticks, reading.time) - 1]
        if tick in expected and reading.device_id in expected[tick].values:
            reported[tick.astimezone(world.zone).date(), reading.device_id].add(tick)
            own.add((reading.device_id, reading.time, reading.values[rule.name]))
    with connect(folder) as db:
        days = db.sql("FROM daily").to_arrow_table().to_pylist()
        exact = db.sql("SELECT device_id, time, value FROM readings WHERE rounding = 0").to_arrow_table().to_pylist()
    assert sorted((row["day"], row["device_id"]) for row in days) == sorted(reported)
    for row in days:
        values = [expected[tick].values[row["device_id"]] for tick in reported[row["day"], row["device_id"]]]
        assert (row["count"], row["rounding"]) == (len(values), 0), row
        assert rule.period or abs(row["mean"] - sum(values) / len(values)) < _SLACK, row
    if world.case.every:
        since = min(row["time"] for row in exact)
        assert {tuple(row.values()) for row in exact} == {reading for reading in own if reading[1] >= since}


def _judge_ages(world, rows):
    """Each loss is there where the policy asks for it, and nowhere near the newest tick."""
    oldest, young = rows[min(rows)], [row for tick in rows if max(rows) - tick < timedelta(2) for row in rows[tick]]
    assert all(row["region_id"] and not row["rounding"] for row in young)
    assert all((row["region_id"] is None) == (world.case.age == "bare") for row in oldest)
    assert all((row["rounding"] or 0) <= ROUNDING for row in oldest)
    assert any(row["rounding"] for row in oldest) == (world.case.age in ("rounded", "bare"))


def _by_tick(rows):
    grouped = defaultdict(list)
    for row in rows:
        grouped[row["tick"]].append(row)
    return grouped


class _InForce:
    """The rows of `devices` or `links` that hold in each of a rising series of ticks."""

    def __init__(self, rows, *key):
        self._waiting, self._key = sorted(rows, key=lambda row: row["from_tick"], reverse=True), key
        self._standing = {}

    def at(self, tick):
        while self._waiting and self._waiting[-1]["from_tick"] <= tick:
            row = self._waiting.pop()
            self._standing[tuple(row[name] for name in self._key)] = row
        return {key: row for key, row in self._standing.items() if not row["removed"]}
