"""Ageing a folder in the test's own process, and comparing what its views give."""

import math
import random
from datetime import timedelta

from support.history import START, History, Region

from spacefluid.connectors.store.folder import Folder
from spacefluid.connectors.store.upkeep import tidy
from spacefluid.schemas.settings import AgeSettings
from spacefluid.sql import snapshot


def age(path, *, keep=None, idle=True, thorough=True, **policy):
    done = tidy(Folder(path), keep=keep, ages=AgeSettings(**policy), idle=idle, thorough=thorough)
    assert done.problems(path) == []
    return done


def views(path, *names):
    """Each one's rows, as dicts in a fixed order."""
    with snapshot(path, only_for=" ".join(names)) as database:
        return {name: database.sql(f"FROM {name} ORDER BY ALL").to_arrow_table().to_pylist() for name in names}


def assert_same(
    found, expected, place="", derived=("mean", "std", "rmse", "centroid", "gap", "evidence", "neighbours_")
):
    """Floats are the same to the bit, or to 1 part in 10⁹ under the names of those that are sums."""
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), place
        for name in expected:
            assert_same(found[name], expected[name], f"{place} {name}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), place
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other, place)
    elif isinstance(expected, float) and found is not None and any(word in place.split()[-1] for word in derived):
        assert math.isclose(
            found, expected, rel_tol=1e-9, abs_tol=1e-12 if expected == 0 or abs(expected) > 1e-100 else 0
        ), place
    else:
        assert repr(found) == repr(expected), place


def write_days(history, steps, seed=0):
    """Two held regions, between which c wanders, and a device d that is often silent."""
    for step in steps:
        chance = random.Random(f"{seed} {step}")
        values = {
            device: round(level + chance.uniform(-2, 2), 2)
            for device, level in zip("abcd", (30, 33, 31, 34), strict=True)
        }
        left, right = {"a": values["a"]}, {"b": values["b"]}
        (left if step % 5 < 2 else right)["c"] = values["c"]
        if step % 3:
            right["d"] = values["d"]
        read_at = {device: history.time(step) + timedelta(seconds=chance.randrange(60)) for device in values}
        stamp = START.strftime("%Y-%m-%dT%H:%M:%SZ")
        history.tick(step, *(Region(part, f"{next(iter(part))}@{stamp}", read_at=read_at) for part in (left, right)))
    return history


def small_fleet(path, steps, **settings):
    history = History(path, **{"tick": "2h", "hold": True, "above": 33} | settings)
    history.fleet(0, "a b c d", "a-c b-c b-d")
    return write_days(history, range(steps))
