"""The election and the promise in plain Python, and random fleets to try them on. Nothing here uses the sampler."""

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from hypothesis import strategies as st

CUSTOM_METRIC, CUSTOM_STRENGTH = "support.reference:uphill", "support.reference:spread"
METRICS = ("band", "diff", "distance", "mix", "classes", CUSTOM_METRIC)
STRENGTHS = ("agreement", "value", "mean", "variance", "grade", CUSTOM_STRENGTH)


def uphill(value, neighbour, length):
    """A metric that differs by direction, and is often zero."""
    return np.maximum(value - neighbour, 0) * length


def spread(value, neighbours):
    """A strength that depends on the order of the neighbours."""
    return neighbours.max(axis=1) - neighbours[:, 0] + value


@dataclass(frozen=True)
class Fleet:
    """`devices` maps an id to (x, y, grade). Each tick maps the live devices to their values."""

    devices: dict[str, tuple[float, float, int]]
    links: list[tuple[str, str]]
    ticks: list[dict[str, float]]

    def device_table(self):
        x, y, grade = zip(*self.devices.values(), strict=True)
        return pa.table({"device_id": list(self.devices), "x": x, "y": y, "grade": grade})

    def link_table(self):
        return pa.table({end: pa.array([link[i] for link in self.links], pa.string()) for i, end in enumerate("ab")})

    def reading_table(self, start=1_700_002_800):
        """One tick an hour, from `start` in seconds."""
        rows = [(d, start + 3600 * hour, value) for hour, tick in enumerate(self.ticks) for d, value in tick.items()]
        schema = pa.schema({"device_id": pa.string(), "time": pa.timestamp("s", "UTC"), "value": pa.float64()})
        return pa.table([[row[i] for row in rows] for i in range(3)], schema=schema)

    def neighbours(self, device, among):
        return sorted({b for link in self.links for a, b in (link, link[::-1]) if a == device != b and b in among})


# Few distinct values make ties, and tenths make sums that round.
ORDINARY_VALUES = st.integers(0, 6).map(float) | st.integers(0, 60).map(lambda tenths: tenths / 10)
EXTREME_VALUES = st.sampled_from([0.0, -0.0, 5e-324, 1.0, 1e200, 1e308, 1.5e308, -1e308, 1.7976931348623157e308])


@st.composite
def fleets(draw, most_devices=14, most_ticks=3, values=ORDINARY_VALUES):
    """Fleets with islands, shared positions, repeated links, self-links, absences and ids that are not in order."""
    ids = [str(number) for number in draw(st.permutations(range(draw(st.integers(1, most_devices)))))]
    place = st.integers(0, 3).map(float)
    devices = {device: draw(st.tuples(place, place, st.integers(0, 2))) for device in ids}
    link = st.tuples(st.sampled_from(ids), st.sampled_from(ids))
    links = [draw(link) for _ in range(draw(st.integers(0, 4)) * len(ids) * 3 // 4)]
    ticks = [
        {device: draw(values) for device in ids if draw(st.integers(0, 7)) < 7}
        for _ in range(draw(st.integers(1, most_ticks)))
    ]
    return Fleet(devices, links, ticks)


@st.composite
def rules(draw, metrics=METRICS, strengths=STRENGTHS):
    """Settings for an election without hold, as keyword arguments."""
    return {
        "metric": draw(st.sampled_from(metrics)),
        "strength": draw(st.sampled_from(strengths)),
        "tolerance": draw(st.sampled_from([2.0, 3.0, 0.3, 1.0, 5.0, 100.0])),
        "epsilon": draw(st.sampled_from([None, 0.5])),
        "hop_cost": draw(st.sampled_from([0.0, 0.1])),
        "class_limits": (2.0, 4.0),
        "class_penalty": draw(st.sampled_from([0.0, 1.0, 1e6])),
        "hold": False,
    }


def apart(rule, value, other):
    plain = abs(value - other)
    return min(plain % period, period - plain % period) if (period := rule.get("period")) else plain


def allowed(rule, value):
    return max(rule["tolerance"], rule.get("relative", 0) * abs(value))


def elect(fleet, values, rule):
    """Each live device's (leader, path error): the strongest free device leads all the free ones it can reach."""
    free, result = set(values), {}
    for leader in sorted(values, key=lambda device: (-_strength(fleet, values, rule, device), device)):
        errors, changed = {leader: 0.0}, leader in free
        while changed:
            changed = False
            for relay, device in [(a, b) for a in errors for b in fleet.neighbours(a, free)]:
                if rule["metric"] == "band":
                    error = apart(rule, values[device], values[leader])
                else:
                    error = errors[relay] + _cost(fleet, values, rule, device, relay)
                if error < errors.get(device, allowed(rule, values[device])):
                    errors[device], changed = error, True
        result |= {device: (leader, error) for device, error in errors.items() if leader in free}
        free -= set(result)
    return result


def _strength(fleet, values, rule, device):
    own, around = values[device], [values[other] for other in fleet.neighbours(device, values)]
    mean = _add([own, *around]) / (len(around) + 1)
    return {
        "agreement": _add(max(0.0, 1 - apart(rule, own, other) / allowed(rule, other)) for other in around),
        "value": own,
        "mean": mean,
        "variance": _add((mean - each) * (mean - each) for each in [own, *around]) / (len(around) + 1),
        "grade": fleet.devices[device][2],
        CUSTOM_STRENGTH: max(around) - around[0] + own if around else 0,
    }[rule["strength"]]


def _add(terms):
    total = 0.0
    for term in terms:
        total += term
    return total


def _cost(fleet, values, rule, device, relay):
    (x, y, _), (other_x, other_y, _) = fleet.devices[device], fleet.devices[relay]
    length, least = math.sqrt((x - other_x) ** 2 + (y - other_y) ** 2), rule["epsilon"] or rule["tolerance"] / 500
    own, other = values[device], values[relay]
    classes_apart = sum((own > limit) != (other > limit) for limit in rule["class_limits"])
    return {
        "diff": max(least, apart(rule, own, other)),
        "distance": length + rule["hop_cost"],
        "mix": max(least, apart(rule, own, other)) * max(least, length),
        "classes": length + rule["hop_cost"] + rule["class_penalty"] * classes_apart,
        CUSTOM_METRIC: max(own - other, 0) * length,
    }[rule["metric"]]


def assert_promise(links, values, assignments, samples, tolerance, **rule):
    """Check one tick's rows, as dicts, under the band metric. `links` are pairs of ids."""
    assert sorted((row["device_id"], row["value"]) for row in assignments) == sorted(values.items())
    members, around, rule = {}, {}, rule | {"tolerance": tolerance}
    for row in assignments:
        members.setdefault(row["region_id"], {})[row["device_id"]] = row
    for a, b in links:
        around.setdefault(a, set()).add(b)
        around.setdefault(b, set()).add(a)
    assert sorted(row["region_id"] for row in samples) == sorted(members)
    for sample in samples:
        rows = members[sample["region_id"]]
        reached, frontier = set(), {sample["leader_id"]}
        while frontier:
            reached |= frontier
            frontier = {other for device in frontier for other in around.get(device, ()) if other in rows} - reached
        assert reached == set(rows)
        for row in rows.values():
            assert row["leader_id"] == sample["leader_id"]
            estimate = sample["value"] + row.get("device_offset", 0)
            assert row["path_error"] == apart(rule, row["value"], estimate) < allowed(rule, row["value"])
        readings = [row["value"] for row in rows.values()]
        assert (sample["size"], sample["max_error"]) == (len(rows), max(row["path_error"] for row in rows.values()))
        if "period" in rule:
            assert {sample["min"], sample["max"]} <= set(readings)
            assert 0 <= sample["mean"] < rule["period"]
        else:
            assert min(readings) == sample["min"] <= sample["mean"] <= sample["max"] == max(readings)
        assert 0 <= sample["std"] < math.inf
